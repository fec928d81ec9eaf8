"""Plans: frozen and complete, so that every tile, chunk and worker does the same."""

from .base import WHOLE, Plan
from .compound import (
    Destriped,
    Guarded,
    Interleaved,
    Joint,
    LocalNoise,
    PerChannel,
    PerItem,
    Stripes,
)
from .filters import (
    Diffusion,
    DiffusionGradient,
    Speckle,
    Stencil,
    TensorDiffusion,
    Window,
    copying,
    gaussian_taps,
)
from .trained import (
    OPPONENT,
    Exposure,
    Faults,
    Noise,
    Pattern,
    Restoration,
    Series,
    opponent_basis,
    restorations,
    stand_in,
)

Flow = TensorDiffusion | Speckle | Stencil | DiffusionGradient
Simple = Diffusion | Window | Flow | Restoration | Series  # what one method of a backend runs
Compound = Destriped | Guarded | Joint | LocalNoise  # steps on the host, around other plans

__all__ = [
    "OPPONENT",
    "WHOLE",
    "Compound",
    "Destriped",
    "Diffusion",
    "DiffusionGradient",
    "Exposure",
    "Faults",
    "Flow",
    "Guarded",
    "Interleaved",
    "Joint",
    "LocalNoise",
    "Noise",
    "Pattern",
    "PerChannel",
    "PerItem",
    "Plan",
    "Restoration",
    "Series",
    "Simple",
    "Speckle",
    "Stencil",
    "Stripes",
    "TensorDiffusion",
    "Window",
    "copying",
    "gaussian_taps",
    "opponent_basis",
    "restorations",
    "stand_in",
]
