"""Zarr to Zarr, a tile at a time, for data that is larger than memory."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.image import Image, inspect, rounded_to
from ..arrays.running import overlap, run
from ..backends import cuda, progress, selection
from ..backends.plans import for_part, needs_whole_image
from ..backends.threads import check_stopped
from ..backends.tiling import Tile, tiles_between
from ..files import staging
from ..files import zarr as stores
from ..files.document import Admit, FileError, optional_library
from .recipe import Recipe
from .tasks import Filter, rounding_note
from .worker import Prepared

_TILE_BYTES = 1 << 26  # without its halo
_JOURNAL = ".gpudiff-journal"


class Journal:
    """Which tiles of a partial store are written. Its first line identifies the request."""

    def __init__(self, folder: Path, request: str) -> None:
        self.path = folder / _JOURNAL
        lines = self.path.read_text("ascii", "replace").split("\n") if self.path.is_file() else []
        self.resumes = lines[:1] == [request]
        self._done = set(lines[1:-1]) if self.resumes else set()
        self._request = request

    def begin(self) -> None:
        """Record that the store is ready for its tiles."""
        self.path.write_text(f"{self._request}\n", "ascii")

    def once(self, key: object, work: Callable[[], None]) -> None:
        """Do and record some work, unless an earlier run did it."""
        if (line := ascii(key)) not in self._done:
            work()
            with self.path.open("a", encoding="ascii") as file:
                file.write(f"{line}\n")


def stream(
    recipe: Recipe, source: Path, target: Path, reserve: Admit | None = None
) -> tuple[Path, Prepared]:
    """Filter a store into a folder beside `target`, with the same chunks, codecs and attributes."""
    zarr, _ = (optional_library(name, "Zarr", "dask") for name in ("zarr", "dask.array"))
    if recipe.format:
        raise FileError(
            "A Zarr store is written only as Zarr. Leave out --format, or --exclude the store."
        )
    images = stores.images(source)
    if not images:
        names = ", ".join(
            str(source / name) for name in zarr.open_group(source, mode="r").array_keys()
        )
        raise FileError(
            f"It is a Zarr group with no OME-Zarr image. Give one of its arrays: {names}."
        )
    inputs = [zarr.open_array(source / image.levels[0], mode="r") for image in images]
    if reserve:
        reserve(sum(array.size for array in inputs), _TILE_BYTES)
    folder = staging.partial_folder(target)
    journal, done = (
        Journal(folder, _request(recipe, source)),
        Prepared(None, [], [], recipe.idle_flags(None, "zarr")),
    )
    try:
        if not journal.resumes:
            shutil.rmtree(folder, ignore_errors=True)
            levels = [level for image in images for level in image.levels]
            stores.copy_skeleton(source, folder, levels, floats=bool(recipe.dtype))
            journal.begin()
        for n, (image, stored) in enumerate(zip(images, inputs, strict=True)):
            arrays = [zarr.open_array(folder / level, mode="r+") for level in image.levels]
            with progress.part(n, len(images)):
                _filter(recipe, image, stored, arrays[0], journal, done)
            for k, (larger, smaller) in enumerate(pairwise(arrays)):
                factors = np.divide(image.scales[k + 1], image.scales[k])
                _reduce(larger, smaller, factors, journal, image.levels[k + 1])
    except ValueError:  # Running the same command again would not get any further.
        shutil.rmtree(folder, ignore_errors=True)
        raise
    except OSError as error:
        raise staging.WriteError(target, error) from error
    journal.path.unlink()
    return folder, done


def _request(recipe: Recipe, source: Path) -> str:
    """Changes when the settings or any of the source's files do."""
    digest = hashlib.sha256(json.dumps([recipe.history(), recipe.settings(), _TILE_BYTES]).encode())
    for path in sorted(source.rglob("*")):
        found = path.stat()
        digest.update(
            os.fsencode(f"{path.relative_to(source)} {found.st_size} {found.st_mtime_ns}")
        )
    return digest.hexdigest()


def _filter(
    recipe: Recipe,
    layout: stores.Multiscale,
    stored: Any,
    result: Any,
    journal: Journal,
    done: Prepared,
) -> None:
    """Filter the full level: each time point and channel of an OME-Zarr image alone."""
    import dask.array

    task, lazy = recipe.task, dask.array.from_zarr(stored)
    assert isinstance(task, Filter)
    if layout.spatial is None:
        axes, channel_axis = list(range(stored.ndim)), recipe.channel_axis
        if task.stack == "frames" and len(inspect(lazy, channel_axis).shape) == 3:
            raise FileError(
                "A Zarr volume is filtered in 3-D. Leave out --stack, or pass --channel-axis 0."
            )
    else:
        flat = task.stack == "frames" or stored.shape[layout.spatial[0]] == 1
        axes, channel_axis = layout.spatial[-2:] if flat else layout.spatial, None
    others = [axis for axis in range(stored.ndim) if axis not in axes]
    gpus = selection.gpus_in_use(recipe.backend)

    def filter_image(position: tuple[int, ...]) -> None:
        def index(parts: tuple[slice, ...]) -> tuple[Any, ...]:
            chosen = dict(zip([*axes, *others], [*parts, *position], strict=True))
            return tuple(chosen[axis] for axis in range(stored.ndim))

        image = inspect(lazy[index((slice(None),) * len(axes))], channel_axis)
        plan, record = task.plan(image, layout.spacing)
        halo, grid = overlap(plan, image)
        chunks = [(stored.shards or stored.chunks)[axes[axis]] for axis in image.spatial_axes]
        tiles = _tiles(image.shape, chunks, image.channels * image.dtype.itemsize, halo, grid)
        if needs_whole_image(plan) and len(tiles) > 1:
            raise FileError(
                "This method takes a mean over the whole image at each step, so it cannot stream "
                f"one of over {_TILE_BYTES >> 20} MB. Save it as .npy, or choose another method."
            )

        def work(tile: Tile) -> None:
            inner, outer, crop = (image.with_channels(part, slice(None)) for part in tile)
            piece, part = (
                Image(np.asarray(stored[index(outer)]), image.channel_axis),
                for_part(plan, tile.outer),
            )
            values = run(part, piece, recipe.backend, result.dtype)
            if not (done.notes or recipe.dtype) and (
                note := rounding_note(part, piece, values, recipe.backend)
            ):
                done.notes.append(note)
            result[index(inner)] = values[crop]

        jobs = [
            partial(journal.once, (layout.levels[0], position, t.inner), partial(work, t))
            for t in tiles
        ]
        cuda.spread(jobs, gpus)
        done.parameters.append(record | {"backend": selection.select(recipe.backend).name})

    progress.each(list(np.ndindex(*(stored.shape[axis] for axis in others))), filter_image)


def _tiles(
    shape: tuple[int, ...], chunks: list[int], item_size: int, halo: list[int], grid: list[int]
) -> list[Tile]:
    """Tiles of whole chunks, so that each is written once. They grow most where halos are wide."""
    sides = [min(pair) for pair in zip(chunks, shape, strict=True)]
    while 2 * prod(sides) * item_size <= _TILE_BYTES:
        growing = [axis for axis, side in enumerate(sides) if side < shape[axis]]
        if not growing:
            break
        axis = min(growing, key=lambda axis: sides[axis] / max(halo[axis], 1))
        sides[axis] = min(2 * sides[axis], shape[axis])
    cuts = [[*range(0, n, side), n] for n, side in zip(shape, sides, strict=True)]
    return tiles_between(cuts, halo, grid)


def _reduce(larger: Any, smaller: Any, factors: np.ndarray, journal: Journal, name: str) -> None:
    """Fill a level of the pyramid: each value is the mean of those that it covers."""
    starts = []
    for big, small, factor in zip(larger.shape, smaller.shape, factors, strict=True):
        if small > big:
            raise FileError(
                f"Its level {name} is larger than the one before it. Correct its metadata."
            )
        whole = max(round(factor), 1)
        factor = whole if abs(big / whole - small) < 1 else big / small
        starts.append((np.arange(small + 1) * factor).astype(int).clip(0, big))

    def work(tile: Tile) -> None:
        bounds = [
            at[part.start : part.stop + 1] for at, part in zip(starts, tile.inner, strict=True)
        ]
        values = np.asarray(larger[tuple(slice(at[0], at[-1]) for at in bounds)])
        for axis, at in enumerate(bounds):
            counts = np.diff(at).reshape(-1, *[1] * (values.ndim - 1 - axis))
            values = np.add.reduceat(values, at[:-1] - at[0], axis, np.float64) / counts
        smaller[tile.inner] = rounded_to(values, smaller.dtype)

    cost, axes = 8 * -(-larger.size // smaller.size), smaller.ndim
    for tile in _tiles(
        smaller.shape, list(smaller.shards or smaller.chunks), cost, [0] * axes, [1] * axes
    ):
        check_stopped()
        journal.once((name, tile.inner), partial(work, tile))
