"""A stand-in for two GPUs, beneath real CuPy, and stricter than a device.

CuPy's arrays, streams, NVRTC and argument packing are the real ones. Its calls into the CUDA
runtime and driver land in `device.py`, and kernels run as host C++ (`host.py`, `cuda.h`).
"""

import os
import sys
from contextlib import contextmanager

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

    cupy.cuda.set_allocator(exact_allocator)
    modules.wrap(cupy)


def exact_allocator(size):
    """Each array is new memory of its exact size. It fails as CuPy's pool does."""
    import cupy

    try:
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
    except cupy.cuda.runtime.CUDARuntimeError:
        raise cupy.cuda.memory.OutOfMemoryError(size, DEVICE.used(), 0) from None


@contextmanager
def pooled():
    """CuPy's own pool, as users have it."""
    import cupy

    pool = cupy.get_default_memory_pool()
    cupy.cuda.set_allocator(pool.malloc)
    try:
        yield pool
    finally:
        cupy.cuda.set_allocator(exact_allocator)
        DEVICE.deviceSynchronize()
        pool.free_all_blocks()
