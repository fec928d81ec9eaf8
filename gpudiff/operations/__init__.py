"""What can be done to an image: one module or package for each operation.

Each has its plan, its halo, its definition in NumPy, and the launches of its kernels. Nothing here
is public.
"""

from .arrangements import Interleaved, InTurn, PerChannel, PerItem
from .diffusion import Diffusion
from .guard import Guarded
from .joint.plan import Joint
from .local_noise import LocalNoise
from .operation import COPY, Copy, SelfTest
from .plan import WHOLE, Plan, execute
from .series.plan import Series
from .stripes import Stripes
from .trained.mosaic import Pattern
from .trained.noise import Exposure, Noise
from .trained.plan import Restoration, restorations
from .trained.repair import Faults

# The plans that other packages put together or look into. A new operation need not be listed.
__all__ = [
    "COPY",
    "WHOLE",
    "Copy",
    "Diffusion",
    "Exposure",
    "Faults",
    "Guarded",
    "InTurn",
    "Interleaved",
    "Joint",
    "LocalNoise",
    "Noise",
    "Pattern",
    "PerChannel",
    "PerItem",
    "Plan",
    "Restoration",
    "SelfTest",
    "Series",
    "Stripes",
    "execute",
    "restorations",
]
