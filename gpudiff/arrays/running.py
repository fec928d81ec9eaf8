"""Running a plan on any kind of array, and giving back the same kind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backends import selection
from ..backends.dispatch import execute
from ..backends.plans import PerChannel, Plan, Restoration
from ..backends.protocol import Array, Backend, work_type
from . import gpu
from .image import Image, like, to_floats, to_host


def run(plan: Plan, image: Image, backend: str, dtype: np.dtype | None = None) -> Array:
    """The plan's result, in the image's type unless another is given."""
    dtype = image.dtype if dtype is None else dtype
    if image.library == "dask":
        return _run_lazily(plan, image, selection.requested(backend), dtype)
    device = gpu.device_of(image)
    chosen = selection.select(backend, device)
    if device is not None and chosen.name == "cuda":
        return gpu.run(chosen, plan, image, dtype)
    host = replace(image, array=to_host(image.array))
    return like(_run_on_host(chosen, plan, host, dtype), image.array)


def _run_on_host(backend: Backend, plan: Plan, image: Image, dtype: np.dtype) -> np.ndarray:
    source = image.array
    if isinstance(source, np.ma.MaskedArray):
        floats = replace(image, array=to_floats(source, work_type(source.dtype)))
        result = _run_on_host(backend, plan, floats, dtype)
        np.copyto(result, source.data, "unsafe", where=np.ma.getmaskarray(source))
        return np.ma.MaskedArray(result, np.ma.make_mask(source.mask, copy=True, shrink=False))
    source = np.require(source, _storable(source.dtype), "A")
    result = np.empty_like(source, _storable(dtype))
    execute(backend, plan, image.planes(source), image.planes(result))
    return result.astype(dtype, copy=False)


def _storable(dtype: np.dtype) -> np.dtype:
    """The nearest type that the kernels read and write."""
    return np.dtype(np.float32) if dtype.char == "e" else dtype.newbyteorder("=")


def overlap(plan: Plan, image: Image) -> tuple[list[int], int]:
    """The halo on each spatial axis that makes a piece's result exact, and the pieces' grid."""
    if isinstance(plan, PerChannel):
        halos, grids = zip(*(overlap(part, image) for _, _, part in plan.parts), strict=True)
        return np.max(halos, 0).tolist(), max(grids)
    if isinstance(plan, Restoration):  # Any piece may turn out to have missing pixels.
        return replace(plan, missing=True).halo, plan.GRID
    return [0] * (len(image.shape) - len(plan.halo)) + plan.halo, 1


def _run_lazily(plan: Plan, image: Image, backend: str, dtype: np.dtype) -> Array:
    halo, grid = overlap(plan, image)
    axes = zip(image.array.chunks, image.with_channels(halo, None), strict=True)
    chunks = [(sum(old),) if h is None else _merged(old, h, grid) for old, h in axes]
    margins = image.with_channels(halo, 0)
    depth = {axis: margins[axis] if len(sizes) > 1 else 0 for axis, sizes in enumerate(chunks)}
    channel_axis = image.channel_axis

    def run_block(block: Array) -> Array:
        return run(plan, Image(block, channel_axis), backend, dtype)

    array = image.array.rechunk(tuple(chunks))
    result = array.map_overlap(run_block, depth, "none", meta=array._meta.astype(dtype))
    return result.rechunk(image.array.chunks)


def _merged(sizes: Sequence[int], least: int, grid: int) -> tuple[int, ...]:
    """Chunk sizes near the given ones, but at least `least` and cut at multiples of `grid`."""
    cuts, length, least = [0], sum(sizes), max(least, 1)
    for cut in (np.cumsum(sizes) // grid * grid).tolist():
        if cut - cuts[-1] >= least and length - cut >= least:
            cuts.append(cut)
    return tuple(np.diff([*cuts, length]).tolist())
