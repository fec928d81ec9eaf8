"""A Zarr array as a source of pieces, and another as their sink, a tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..arrays.axes import letters_of
from ..arrays.checking import inspect
from ..arrays.image import Facts, Image
from ..backends import cuda, progress, selection
from ..backends.threads import check_stopped
from ..backends.tiling import Tile, tiles_between
from ..formats.document import FileError, Picture
from ..formats.zarr import Multiscale
from ..methods.choosing import Settings
from ..methods.planning import Record
from ..operations import WHOLE
from . import advice
from .filtering import Piece, PreparedFilter, fitted, prepare
from .pyramids import reduce_part, starts_along
from .rounding import rounding_notes
from .stacks import Stacking

TILE_BYTES = 1 << 26  # without its halo

Once = Callable[[object, Callable[[], None]], None]  # does some work, unless that is done already


@dataclass(frozen=True)
class StoreOptions:
    """What the user asked for a Zarr store."""

    settings: Settings
    stacking: Stacking
    channel_axis: int | str | None
    backend: str

    def image(self, layout: Multiscale, stored: Any) -> tuple[Image, str | None]:
        """The array, and the letter of its last batch axis if the images along that are related."""
        import dask.array

        array = dask.array.from_zarr(stored)
        if self.stacking.axes:
            return inspect(array, "auto", axes=self.stacking.axes), None
        named = layout.axes or letters_of(inspect(array, self.channel_axis))
        # An OME-Zarr image's channels are separate images.
        planes = "YX" if layout.axes and not self.settings.joint else "YXC"
        stack = [n for n, letter in enumerate(named) if letter not in planes]
        shape = [stored.shape[n] for n in stack]
        letters = "".join(named[n] for n in stack)
        roles = self.stacking.roles(Picture(np.empty((*shape, 0, 0)), letters + "YX"))
        chosen = {
            axis: {roles.time: "T", roles.depth: "Z"}.get(n, "N") for n, axis in enumerate(stack)
        }
        image = inspect(array, "auto", axes="".join(map(chosen.get, range(len(named)), named)))
        if roles.frames is None:
            return image, None
        related = stack[roles.frames]
        ordered = sorted(image.batch_axes, key=lambda axis: axis == related)
        return replace(image, batch_axes=tuple(ordered)), named[related]


def filter_store(
    options: StoreOptions, layout: Multiscale, stored: Any, result: Any, once: Once
) -> list[Record]:
    """Filter each image, volume or series of an array into another."""
    import dask.array

    whole, related = options.image(layout, stored)
    whole = replace(whole, facts=Facts(instrument=bool(layout.axes)))
    if related:
        whole = replace(
            whole, facts=whole.facts._replace(frames="repeats" if related == "T" else "slices")
        )
    outer_axes = whole.batch_axes[:-1] if related else whole.batch_axes
    records = []

    def filter_piece(position: tuple[int, ...]) -> None:
        place = dict(zip(outer_axes, position, strict=True))
        piece = Piece(
            _at(whole, place),
            layout.spacing,
            may_be_labels=not layout.axes,
            timed=related == "T",
            one_of_many=prod(whole.batch_shape) > 1,
        )
        prepared = prepare(piece, fitted(options.settings, piece), options.backend)
        inner = [axis for axis in range(stored.ndim) if axis not in place]
        row = [inner[axis] for axis in prepared.image.batch_axes]
        notes: list[str] = []

        def filter_item(numbered: tuple[int, PreparedFilter]) -> None:
            n, item = numbered
            own_place = place | dict.fromkeys(row, n)
            _in_tiles(item, stored, result, own_place, once, layout.levels[0], notes)

        progress.each(list(enumerate(prepared.items())), filter_item)
        written = _at(replace(whole, array=dask.array.from_zarr(result)), place).array
        records.extend(prepared.records(written, notes[:1]))

    progress.each(list(np.ndindex(*(stored.shape[axis] for axis in outer_axes))), filter_piece)
    if joint := advice.as_joint(options.settings):
        bands = Piece(replace(options, settings=joint).image(layout, stored)[0], layout.spacing)
        advice.on_channels(fitted(joint, bands), bands.image, records)
    return records


def _at(image: Image, place: dict[int, int]) -> Image:
    for axis in sorted(place, reverse=True):
        image = image.at(axis, place[axis])
    return image


def _in_tiles(
    item: PreparedFilter,
    stored: Any,
    result: Any,
    place: dict[int, int],
    once: Once,
    name: str,
    notes: list[str],
) -> None:
    """Filter the image that lies at some `place` on the other axes, and add to the `notes`."""
    image = item.image
    inner = [axis for axis in range(stored.ndim) if axis not in place]
    chunks = [(stored.shards or stored.chunks)[inner[axis]] for axis in image.plan_axes]
    shape = tuple(image.array.shape[axis] for axis in image.plan_axes)
    item_size = image.channels * image.dtype.itemsize
    halo, _ = item.plan.overlap(len(shape))
    if min(halo) >= WHOLE and prod(shape) * item_size > TILE_BYTES:
        raise FileError(
            "This method takes a mean over the whole image at each step, so it cannot stream "
            f"one of over {TILE_BYTES >> 20} MB. Save it as .npy, or choose another method."
        )

    def index(parts: tuple[slice, ...]) -> tuple[Any, ...]:
        chosen = place | dict(zip(inner, parts, strict=True))
        return tuple(chosen[axis] for axis in range(stored.ndim))

    def work(tile: Tile) -> None:
        wanted, outer, crop = (image.with_channels(part, slice(None)) for part in tile)
        values = np.asarray(stored[index(outer)])
        target = np.empty(values.shape, result.dtype)
        item.apply(values, tile=tile, target=target)
        notes.extend(() if notes else rounding_notes(item, values, target, tile))
        result[index(wanted)] = target[crop]

    tiles = item.tiles(_cuts(shape, chunks, item_size, halo))
    jobs = [partial(once, (name, (place, tile.inner)), partial(work, tile)) for tile in tiles]
    cuda.spread(jobs, selection.gpus_in_use(item.backend))


def fill_level(larger: Any, smaller: Any, factors: np.ndarray, name: str, once: Once) -> None:
    """Compute a level of a pyramid from the one before it."""
    starts = list(map(partial(starts_along, name=name), larger.shape, smaller.shape, factors))
    cost = 8 * -(-larger.size // smaller.size)
    no_halo = [0] * smaller.ndim
    cuts = _cuts(smaller.shape, list(smaller.shards or smaller.chunks), cost, no_halo)
    for tile in tiles_between(cuts, smaller.shape, no_halo, [1] * smaller.ndim):
        check_stopped()
        once((name, tile.inner), partial(reduce_part, larger, smaller, starts, tile.inner))


def _cuts(
    shape: tuple[int, ...], chunks: list[int], item_size: int, halo: list[int]
) -> list[list[int]]:
    """Cuts between whole chunks, so that each is written once. Tiles grow most along wide halos."""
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
    return [[*range(0, n, side), n] for n, side in zip(shape, sides, strict=True)]
