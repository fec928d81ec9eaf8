"""A stand-in for two GPUs, beneath real CuPy, and stricter than a device.

CuPy's arrays, streams, NVRTC and argument packing are the real ones. Its calls into the CUDA
runtime and driver land in `device.py`, and kernels run as host C++ (`host.py`, `cuda.h`).
"""

import os
import sys

from .device import DEVICE, Violation
from .host import CACHE

__all__ = ["DEVICE", "Violation", "install"]


def install():
    """Put the double in place. CuPy must not have been imported yet."""
    assert "cupy" not in sys.modules
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(CACHE / "cupy"), CUPY_ACCELERATORS=""
    )
    from . import capsules, modules

    capsules.redirect(DEVICE)
    import cupy

    cupy.cuda.set_allocator(None)  # With no pool, each array is new memory of its exact size.
    modules.wrap(cupy)
