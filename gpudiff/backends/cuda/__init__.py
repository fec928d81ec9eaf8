"""Starting CUDA, and explaining each way that it fails. CuPy loads only on demand."""

import shutil
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from importlib.util import find_spec
from itertools import count
from pathlib import Path

import numpy as np

from .. import Backend, BackendError, progress

_INSTALL = "Reinstall gpudiff with its extra `cuda13`, or `cuda12` for a GPU older than Turing."
# The device for host arrays, where a caller spreads its threads over several.
preferred: ContextVar[int | None] = ContextVar("preferred", default=None)
_turns = count()


def gpu_present() -> bool:
    """Whether this machine seems to have an NVIDIA GPU, whatever the state of CuPy."""
    return Path("/dev/nvidiactl").exists() or shutil.which("nvidia-smi") is not None


def device_count() -> int:
    """How many GPUs CuPy sees: at least one, or else a BackendError."""
    try:
        if find_spec("cupy") is None:
            raise ImportError("it is not installed")
        import cupy
    except OSError as error:
        raise BackendError(
            f"CuPy does not start: {error}. Set CUPY_CACHE_DIR to a folder that you can write to."
        ) from error
    except Exception as error:
        raise BackendError(f"CuPy does not load: {_first_line(error)}. {_INSTALL}") from error
    try:
        if found := int(cupy.cuda.runtime.getDeviceCount()):
            return found
        cause = "none is visible"
    except Exception as error:
        cause = _first_line(error)
    raise BackendError(
        f"CUDA finds no GPU: {cause}. Install or update the NVIDIA driver, and check "
        "CUDA_VISIBLE_DEVICES; in Docker, pass --gpus all."
    )


def current_device() -> int:
    """The device for host arrays."""
    import cupy

    chosen = preferred.get()
    return int(cupy.cuda.runtime.getDevice()) if chosen is None else chosen


def take_turn(gpus: int) -> None:
    """Give this thread the next of the GPUs, for its host arrays."""
    preferred.set(next(_turns) % gpus if gpus else None)


def spread(jobs: Sequence[Callable[[], None]], gpus: int) -> None:
    """Run some jobs: on a thread for each GPU if there are several, or else in turn."""
    if gpus < 2:
        progress.each(jobs, lambda job: job())
    else:
        pool = ThreadPoolExecutor(gpus, initializer=take_turn, initargs=(gpus,))
        progress.each_in(pool, jobs, lambda job: job())


def start(device: int) -> Backend:
    """The backend for a device. Only compiling and running a kernel proves that it works."""
    try:
        import cupy

        from .backend import Cuda

        backend = Cuda(device)
        with cupy.cuda.Device(device):
            backend.survey(cupy.zeros((1, 1, 1), np.float32))
    except Exception as error:
        raise BackendError(
            f"CUDA cannot run a kernel on GPU {device}: {_first_line(error)}. {_fix(error)}"
        ) from error
    return backend


def _fix(error: Exception) -> str:
    text = str(error).lower()
    if "architecture" in text or "no_binary_for_gpu" in text:
        return "This CUDA version does not support the GPU: for an old one, use the extra `cuda12`."
    if isinstance(error, PermissionError) or "read-only" in text:
        return "Set CUPY_CACHE_DIR to a folder that you can write to."
    if isinstance(error, MemoryError) or "out of memory" in text:
        return "Free some of its memory, or choose another with CUDA_VISIBLE_DEVICES."
    return f"NVRTC may be missing. {_INSTALL}"


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
