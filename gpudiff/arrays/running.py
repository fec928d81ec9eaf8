"""Running a plan on any kind of array, and giving back the same kind."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..backends import selection
from ..backends.dispatch import execute
from ..backends.plans import PerItem, Plan
from ..backends.protocol import Array, Backend, work_type
from . import gpu
from .image import Image, like, to_floats, to_host


def run(plan: Plan, image: Image, backend: str, dtype: np.dtype | None = None) -> Array:
    """The plan's result, in the image's type unless another is given."""
    dtype = image.dtype if dtype is None else dtype
    if image.library == "dask":
        return _run_lazily(plan, image, selection.requested(backend), dtype)
    device = gpu.device_of(image)

    def work(chosen: Backend) -> Array:
        if device is not None and chosen.name == "cuda":
            return gpu.run(chosen, plan, image, dtype)
        host = replace(image, array=to_host(image.array))
        return like(_run_on_host(chosen, plan, host, dtype), image.array)

    return selection.using(backend, device, work)


def run_into(plan: Plan, image: Image, backend: str, target: np.ndarray) -> None:
    """The same for a NumPy array, with the result in `target`, which may lie in a file."""
    source = image.array
    direct = all(a.flags.aligned and a.dtype == _storable(a.dtype) for a in (source, target))
    if direct and not isinstance(source, np.ma.MaskedArray):
        planes = image.planes(source), image.planes(target)
        selection.using(backend, None, lambda chosen: execute(chosen, plan, *planes))
    else:
        target[...] = np.ma.getdata(run(plan, image, backend, target.dtype))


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


def _run_lazily(plan: Plan, image: Image, backend: str, dtype: np.dtype) -> Array:
    axes = image.plan_axes
    if plan.needs_whole_image(len(axes)) and any(image.array.numblocks[n] > 1 for n in axes):
        raise ValueError(
            "This filter takes a mean over the whole image at each step, so it cannot run on "
            "chunks. Make each image one chunk with .rechunk(-1), or call .compute() first."
        )
    halo, grid = plan.overlap(len(axes))
    chunks = list(image.array.chunks)
    depth = dict.fromkeys(range(len(chunks)), 0)
    for axis, reach, unit in zip(axes, halo, grid, strict=True):
        chunks[axis] = _merged(chunks[axis], reach, unit)
        depth[axis] = reach if len(chunks[axis]) > 1 else 0
    if image.channel_axis is not None:
        chunks[image.channel_axis] = (image.channels,)
    starts = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
    layout = Image(None, image.channel_axis, image.batch_axes, image.time_axis, image.slice_axis)

    def run_block(block: Array, block_id: tuple[int, ...]) -> Array:
        outer = [
            slice(max(starts[axis][n] - depth[axis], 0), starts[axis][n + 1] + depth[axis])
            for axis, n in enumerate(block_id)
        ]
        items = [outer[n] for n in layout.batch_axes]
        part = plan.for_items(items) if isinstance(plan, PerItem) else plan
        part = part.for_part([outer[n] for n in axes])
        return run(part, replace(layout, array=block), backend, dtype)

    array = image.array.rechunk(tuple(chunks))
    result = array.map_overlap(run_block, depth, "none", meta=array._meta.astype(dtype))
    return result.rechunk(image.array.chunks)


def _merged(sizes: Sequence[int], least: int, grid: int) -> tuple[int, ...]:
    """Chunk sizes near the given ones, but at least `least` and cut at multiples of `grid`."""
    cuts = [0]
    length = sum(sizes)
    least = max(least, 1)
    for cut in (np.cumsum(sizes) // grid * grid).tolist():
        if cut - cuts[-1] >= least and length - cut >= least:
            cuts.append(cut)
    return tuple(np.diff([*cuts, length]).tolist())
