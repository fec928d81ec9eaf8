"""Running a plan on any kind of array, and giving back the same kind."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..backends import Array, Backend, selection, work_type
from ..backends.tiling import Tile, tiles_between
from ..operations import PerItem, Plan, execute
from ..operations.series.plan import only_frames
from ..operations.validation import validate
from . import gpu
from .image import Image, like, to_floats, to_host


def run(
    plan: Plan,
    image: Image,
    backend: str,
    dtype: np.dtype,
    *,
    target: np.ndarray | None = None,
    tile: Tile | None = None,
    validated: bool = False,
) -> Array:
    """The plan's result. A NumPy image may have a `target` for it, which may lie in a file.

    If the image is the outer part of a `tile`, only the tile's crop of the result counts.
    """
    if image.library == "dask":
        return _run_lazily(plan, image, selection.requested(backend), dtype, validated)
    crop = (..., *tile.crop) if tile else (...,)
    if tile:
        plan = plan.for_part(tile.outer)
    if tile and image.time_axis is not None:
        plan = plan.with_denoising(partial(only_frames, tile.inner[0]), len(tile.inner))
    device = gpu.device_of(image)

    def work(chosen: Backend) -> Array:
        def fill(source: Array, result: Array) -> None:
            source, result = image.planes(source), image.planes(result)
            execute(chosen, plan, source, result)
            if validated:
                validate(chosen, plan, source[crop], result[crop])

        if device is not None and chosen.name == "cuda":
            return gpu.filled(fill, image, dtype)
        return like(_filled_on_host(fill, to_host(image.array), dtype, target), image.array)

    return selection.using(backend, device, work)


def _filled_on_host(
    fill: Callable[[Array, Array], None], source: Array, dtype: np.dtype, target: np.ndarray | None
) -> np.ndarray:
    masked = isinstance(source, np.ma.MaskedArray)
    values = to_floats(source, work_type(source.dtype)) if masked else source
    values = np.require(values, _storable(values.dtype), "A")
    direct = target is not None and target.flags.aligned and dtype == _storable(dtype)
    result: Array = target if direct else np.empty_like(values, _storable(dtype))
    fill(values, result)
    result = result.astype(dtype, copy=False)
    if masked:
        np.copyto(result, source.data, "unsafe", where=np.ma.getmaskarray(source))
        result = np.ma.MaskedArray(result, np.ma.make_mask(source.mask, copy=True, shrink=False))
    if target is not None and not direct:
        target[...] = np.ma.getdata(result)
    return result


def _storable(dtype: np.dtype) -> np.dtype:
    """The nearest type that the kernels read and write."""
    return np.dtype(np.float32) if dtype.char == "e" else dtype.newbyteorder("=")


def _run_lazily(plan: Plan, image: Image, backend: str, dtype: np.dtype, validated: bool) -> Array:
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
        ends = [starts[axis][n : n + 2] for axis, n in enumerate(block_id)]
        (tile,) = tiles_between([ends[n] for n in axes], [starts[n][-1] for n in axes], halo, grid)
        items = [slice(*ends[n]) for n in layout.batch_axes]
        own = plan.for_items(items) if isinstance(plan, PerItem) else plan
        return run(
            own, replace(layout, array=block), backend, dtype, tile=tile, validated=validated
        )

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
