"""CuPy arrays and torch CUDA tensors, used where they are and on their caller's stream."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from ..backends import Array, work_type
from ..backends.structs import Layout, c_type, on_four_axes
from .image import Image, library


def device_of(image: Image) -> int | None:
    """The number of the GPU that holds an image, if one does."""
    if image.library == "cupy":
        return int(image.array.device.id)
    if image.library == "torch" and image.array.is_cuda:
        return int(image.array.device.index)
    return None


@contextmanager
def as_cupy(array: Array) -> Iterator[Array]:
    """A CuPy view, with its device and its caller's stream current. Half floats are widened."""
    import cupy

    if library(array) == "cupy":
        with array.device:
            yield array.astype(np.float32) if array.dtype == np.float16 else array
        return
    import torch

    from ..backends.cuda.device import using

    with torch.cuda.device(array.device), cupy.cuda.Device(array.device.index):
        handle = (0, torch.cuda.current_stream().cuda_stream)  # Older torch lacks this protocol.
        with using(cupy.cuda.Stream.from_external(SimpleNamespace(__cuda_stream__=lambda: handle))):
            half = array.dtype in (torch.float16, torch.bfloat16)
            yield cupy.from_dlpack((array.float() if half else array).detach().resolve_neg())


def filled(fill: Callable[[Array, Array], None], image: Image, dtype: np.dtype) -> Array:
    """A new array from the caller's own allocator, after `fill(source, result)` on CuPy views."""
    import cupy

    wide = np.dtype(np.float32) if dtype == np.float16 else dtype
    with as_cupy(image.array) as source:
        if image.library == "cupy":
            result = cupy.empty(source.shape, wide)
            fill(source, result)
            return result if wide == dtype else result.astype(dtype)
        import torch

        result = image.array.new_empty(source.shape, dtype=getattr(torch, wide.name))
        fill(source, cupy.from_dlpack(result))
        return result.to(image.array.dtype if dtype == image.dtype else getattr(torch, dtype.name))


def gather(source: Array, indices: list[np.ndarray]) -> Array:
    """The values at some indices along each of a CuPy array's three or four axes, as floats."""
    from ..backends.cuda.device import GPU

    sample = GPU.empty(*map(len, indices), dtype=work_type(source.dtype))
    lists = on_four_axes(indices[0], indices[1:], np.zeros(1, int))
    chosen = GPU.upload(np.concatenate(lists, dtype=np.int64))
    kernel = f"gather<{c_type(sample.dtype)}>"
    GPU.launch(kernel, sample.size, source, Layout(source), chosen, Layout(sample), sample)
    return sample
