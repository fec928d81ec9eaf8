"""CuPy arrays and torch CUDA tensors, used where they are and on their caller's stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from types import SimpleNamespace

import numpy as np

from ..backends.dispatch import execute
from ..backends.plans import Plan
from ..backends.protocol import Array, Backend
from .image import Image, library


def device_of(image: Image) -> int | None:
    """The number of the GPU that holds an image, if one does."""
    if image.library == "cupy":
        return int(image.array.device.id)
    if image.library == "torch" and image.array.is_cuda:
        return int(image.array.device.index)
    return None


@contextmanager
def _as_cupy(array: Array) -> Iterator[Array]:
    """A CuPy view, with its device and its caller's stream current. Half floats are widened."""
    import cupy

    if library(array) == "cupy":
        with array.device:
            yield array.astype(np.float32) if array.dtype == np.float16 else array
        return
    import torch

    with torch.cuda.device(array.device), cupy.cuda.Device(array.device.index):
        handle = (0, torch.cuda.current_stream().cuda_stream)  # Older torch lacks this protocol.
        with cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: handle)):
            half = array.dtype in (torch.float16, torch.bfloat16)
            yield cupy.from_dlpack((array.float() if half else array).detach())


def run(backend: Backend, plan: Plan, image: Image, dtype: np.dtype) -> Array:
    """Run a plan. The result comes from the caller's own allocator."""
    import cupy

    wide = np.dtype(np.float32) if dtype == np.float16 else dtype
    with _as_cupy(image.array) as source:
        if image.library == "cupy":
            result = cupy.empty(source.shape, wide)
            execute(backend, plan, image.planes(source), image.planes(result))
            return result if wide == dtype else result.astype(dtype)
        import torch

        result = image.array.new_empty(source.shape, dtype=getattr(torch, wide.name))
        execute(backend, plan, image.planes(source), image.planes(cupy.from_dlpack(result)))
        return result.to(image.array.dtype if dtype == image.dtype else getattr(torch, dtype.name))


def gather(image: Image, runs: list[list[slice]]) -> np.ndarray:
    """Join runs of equal length along each spatial axis, and copy only those to the host."""
    from ..backends.cuda.device import convert, download, mirror

    lengths = [parts[0].stop - parts[0].start for parts in runs]
    shape = [len(parts) * length for parts, length in zip(runs, lengths, strict=True)]
    sample = np.empty((image.channels, *shape))
    with _as_cupy(image.array) as source:
        joined = mirror(sample)
        for pieces in product(*map(enumerate, runs)):
            to = [slice(n * k, (n + 1) * k) for (n, _), k in zip(pieces, lengths, strict=True)]
            convert(image.planes(source)[(..., *(part for _, part in pieces))], joined[(..., *to)])
        download(joined, sample)
    return sample
