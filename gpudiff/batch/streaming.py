"""Zarr to Zarr, a tile at a time, for data that is larger than memory."""

import shutil
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.running import overlap, run
from ..backends import selection
from ..backends.tiling import Tile, tiles_between
from ..files.document import FileError
from ..operations.methods import plan_method
from .tasks import Filter, Record
from .worker import Recipe

_TILE_BYTES = 1 << 26  # without its halo


def stream(recipe: Recipe, task: Filter, source: Path, target: Path) -> list[Record]:
    """Filter an array into a new one with the same chunks, codecs and attributes.

    Each Dask task reads its own halo from the store. Sharing halos between tasks, as
    `map_overlap` does, would keep whole slabs of a volume in memory.
    """
    try:
        import dask.array
        import zarr
        from dask.base import compute
        from dask.delayed import delayed
    except ImportError as error:
        raise FileError("Zarr needs the extra `dask`: install gpudiff[dask].") from error
    stored = zarr.open(source, mode="r")
    if not isinstance(stored, zarr.Array):
        names = ", ".join(str(source / name) for name in stored.array_keys())
        raise FileError(f"It is a Zarr group. Give one of its arrays: {names}.")
    image = inspect(dask.array.from_zarr(stored), recipe.channel_axis)
    if task.stack == "frames" and len(image.shape) == 3:
        raise FileError(
            "A Zarr volume is filtered in 3-D. Leave out --stack, or pass --channel-axis 0."
        )
    plan, record = plan_method(task.choice, image)

    partial = target.with_name(f".gpudiff-partial-{target.name}")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        for name in ("zarr.json", ".zarray", ".zattrs"):
            if (source / name).exists():
                shutil.copyfile(source / name, partial / name)
        result = zarr.open_array(partial, mode="r+")

        def work(tile: Tile) -> None:
            inner, outer, crop = (image.with_channels(part, slice(None)) for part in tile)
            piece = Image(np.asarray(stored[outer]), image.channel_axis)
            result[inner] = run(plan, piece, recipe.backend)[crop]

        tasks = [
            delayed(work, traverse=False)(tile)
            for tile in _tiles(image, stored, *overlap(plan, image))
        ]
        compute(*tasks, scheduler="synchronous")  # The kernels and codecs bring the threads.
        shutil.rmtree(target, ignore_errors=True)
        partial.rename(target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return [record | {"backend": selection.select(recipe.backend).name}]


def _tiles(image: Image, stored: Any, halo: list[int], grid: int) -> list[Tile]:
    """Tiles of whole chunks, so that each chunk is written once."""
    chunks = stored.shards or stored.chunks
    sides = [n for axis, n in enumerate(chunks) if axis != image.channel_axis]
    while 2 * prod(sides) * image.channels * image.dtype.itemsize <= _TILE_BYTES:
        growing = [axis for axis, side in enumerate(sides) if side < image.shape[axis]]
        if not growing:
            break
        sides[min(growing, key=sides.__getitem__)] *= 2
    cuts = [[*range(0, n, side), n] for n, side in zip(image.shape, sides, strict=True)]
    return tiles_between(cuts, halo, grid)
