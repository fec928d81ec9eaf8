"""Filtering an array that lies in chunks on disk, a tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Facts, Image
from ..arrays.running import run
from ..backends import cuda, progress, selection
from ..backends.regions import WHOLE, for_part, needs_whole_image, overlap
from ..backends.threads import check_stopped
from ..backends.tiling import Tile, tiles_between
from ..files.document import FileError, Picture
from ..files.pyramids import Reduction
from ..files.stacks import Stacking
from ..files.zarr import Multiscale
from ..methods.choosing import Settings
from ..methods.planning import Record, as_seen_by
from .filtering import is_joint, left_alone, plan_for_file, rounding_note
from .labels import not_a_measurement
from .verifying import verify

TILE_BYTES = 1 << 26  # without its halo

Once = Callable[[object, Callable[[], None]], None]  # does some work, unless that is done already


@dataclass(frozen=True)
class Request:
    """How to filter."""

    settings: Settings
    stacking: Stacking
    channel_axis: int | str | None
    backend: str

    def axes(self, layout: Multiscale, stored: Any) -> str:
        """The array's axes in the API's letters. An OME-Zarr image's channels are separate."""
        pixels = np.broadcast_to(np.zeros((), stored.dtype), stored.shape)
        if self.stacking.axes:
            inspect(pixels, "auto", axes=self.stacking.axes)
            return self.stacking.axes
        named = layout.axes
        if not named:
            image = inspect(pixels, self.channel_axis)
            named = "".join(image.with_channels("ZYX"[-len(image.shape) :], "C"))
        apart = layout.axes and not is_joint(self.settings)
        stack = [
            n for n, letter in enumerate(named) if letter not in "YX" and (apart or letter != "C")
        ]
        shape = [stored.shape[n] for n in stack]
        outline = Picture(np.empty((*shape, 0, 0)), "".join(named[n] for n in stack) + "YX")
        time, depth, _ = self.stacking.roles(outline)
        roles = {
            axis: "T" if n == time else "Z" if n == depth else "N" for n, axis in enumerate(stack)
        }
        return "".join(roles.get(n, letter) for n, letter in enumerate(named))


def filter_array(
    request: Request, layout: Multiscale, stored: Any, result: Any, once: Once
) -> list[Record]:
    """Filter each image, volume or series of an array into another."""
    import dask.array

    whole = inspect(dask.array.from_zarr(stored), "auto", axes=request.axes(layout, stored))
    whole = replace(as_seen_by(request.settings, whole), facts=Facts(instrument=bool(layout.axes)))
    inner = [axis for axis in range(stored.ndim) if axis not in whole.batch_axes]
    stack = (
        "series" if whole.time_axis is not None else "volume" if len(whole.shape) == 3 else "frames"
    )
    taken: Record = {"stack": stack} if stack != "frames" or prod(whole.batch_shape) > 1 else {}
    if stack != "series" and "T" in layout.axes and stored.shape[layout.axes.index("T")] > 1:
        taken["time_axis"] = True
    records = []

    def filter_item(item: tuple[tuple[int, ...], Image]) -> None:
        position, image = item

        def index(parts: tuple[slice, ...]) -> tuple[Any, ...]:
            chosen = dict(zip([*inner, *whole.batch_axes], [*parts, *position], strict=True))
            return tuple(chosen[axis] for axis in range(stored.ndim))

        settings, labels = request.settings, _labels(request.settings, layout, image)
        if labels:
            settings = replace(settings, options={**settings.options, "strength": 0.0})
        plan, (record,) = plan_for_file(settings, image, layout.spacing)
        record = left_alone(labels) if labels else record | taken
        count = len(image.plan_axes)
        chunks = [(stored.shards or stored.chunks)[inner[axis]] for axis in image.plan_axes]
        shape = tuple(image.array.shape[axis] for axis in image.plan_axes)
        item_size = image.channels * image.dtype.itemsize
        if needs_whole_image(plan, count) and prod(shape) * item_size > TILE_BYTES:
            raise FileError(
                "This method takes a mean over the whole image at each step, so it cannot stream "
                f"one of over {TILE_BYTES >> 20} MB. Save it as .npy, or choose another method."
            )

        def work(tile: Tile) -> None:
            wanted, outer, crop = (image.with_channels(part, slice(None)) for part in tile)
            piece, part = (
                replace(image, array=np.asarray(stored[index(outer)])),
                for_part(plan, tile.outer),
            )
            values = run(part, piece, request.backend, result.dtype)
            exact = result.dtype.kind == "f" or stack == "series"  # Its halo's frames are not done.
            if not (exact or "notes" in record) and (
                note := rounding_note(part, piece, values, request.backend)
            ):
                record["notes"] = [note]
            if settings.method == "auto":
                verify(part, replace(piece, array=piece.array[crop]), values[crop])
            result[index(wanted)] = values[crop]

        tiles = _tiles(shape, chunks, item_size, *overlap(plan, count))
        jobs = [
            partial(once, (layout.levels[0], position, t.inner), partial(work, t)) for t in tiles
        ]
        cuda.spread(jobs, selection.gpus_in_use(request.backend))
        records.append(record | {"backend": selection.select(request.backend).name})

    progress.each(list(zip(np.ndindex(whole.batch_shape), whole.items(), strict=True)), filter_item)
    return records


def _labels(settings: Settings, layout: Multiscale, image: Image) -> str | None:
    """A bare array may be a label map. Its middle shows that."""
    if (
        settings.method != "auto"
        or settings.options["assume_noisy"]
        or layout.axes
        or image.channels > 1
    ):
        return None
    reach = 256 if len(image.plan_axes) == 2 else 48
    middle = tuple(slice(max(n // 2 - reach, 0), n // 2 + reach) for n in image.array.shape)
    return not_a_measurement(image.planes(np.asarray(image.array[middle]))[0])


def fill_level(larger: Any, smaller: Any, factors: np.ndarray, name: str, once: Once) -> None:
    """Compute a level of a pyramid from the one before it."""
    reduction = Reduction(larger, smaller, factors, name)
    cost, axes = 8 * -(-larger.size // smaller.size), smaller.ndim
    for tile in _tiles(
        smaller.shape, list(smaller.shards or smaller.chunks), cost, [0] * axes, [1] * axes
    ):
        check_stopped()
        once((name, tile.inner), partial(reduction.fill, tile.inner))


def _tiles(
    shape: tuple[int, ...], chunks: list[int], item_size: int, halo: list[int], grid: list[int]
) -> list[Tile]:
    """Tiles of whole chunks, so that each is written once. They grow most where halos are wide."""
    sides = [
        n if far >= WHOLE else min(chunk, n)
        for n, chunk, far in zip(shape, chunks, halo, strict=True)
    ]
    while 2 * prod(sides) * item_size <= TILE_BYTES:
        growing = [axis for axis, side in enumerate(sides) if side < shape[axis]]
        if not growing:
            break
        axis = min(growing, key=lambda axis: sides[axis] / max(halo[axis], 1))
        sides[axis] = min(2 * sides[axis], shape[axis])
    cuts = [[*range(0, n, side), n] for n, side in zip(shape, sides, strict=True)]
    return tiles_between(cuts, halo, grid)
