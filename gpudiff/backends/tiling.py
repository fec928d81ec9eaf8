"""Cutting work into overlapping tiles in space, and into rounds in time."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeVar

from . import progress
from .plans import Restoration
from .protocol import Array, Restore

Item = TypeVar("Item")


class Tile(NamedTuple):
    """Indices: `outer` is read, and its part `crop` is the result for `inner`."""

    inner: tuple[Any, ...]
    outer: tuple[Any, ...]
    crop: tuple[Any, ...]


def tiles(
    shape: Sequence[int], sides: Sequence[int], halo: Sequence[int], grid: Sequence[int] = ()
) -> list[Tile]:
    """Tiles of nearly equal size, at most about `sides`. They start on the `grid`."""
    cuts = []
    grid = grid or [1] * len(shape)
    for length, side, unit in zip(shape, sides, grid, strict=True):
        parts = -(-length // max(side, 1))
        cuts.append(sorted({length * n // parts // unit * unit for n in range(parts)} | {length}))
    return tiles_between(cuts, halo, grid)


def tiles_between(
    cuts: Sequence[Sequence[int]], halo: Sequence[int], grid: Sequence[int]
) -> list[Tile]:
    """The tiles between cuts on each axis. Their halos start on the `grid`."""
    axes = []
    for places, margin, unit in zip(cuts, halo, grid, strict=True):
        spans = []
        for begin, end in pairwise(places):
            low = max(begin - margin, 0) // unit * unit
            high = min(end + margin, places[-1])
            spans.append((slice(begin, end), slice(low, high), slice(begin - low, end - low)))
        axes.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in product(*axes)]


def cut(job: Restore, tile: Tile) -> Restore:
    """The job for one of its tiles."""
    layers, *sides = tile.outer
    cells = (layers, *(slice(side.start // 2, side.stop // 2) for side in sides))
    variance = None if job.variance is None else job.variance[cells]
    plan = job.plan.for_part(tile.outer)
    return Restore(plan, job.source[tile.outer], job.target[tile.inner], variance)


def restoration_sides(plan: Restoration, shape: Sequence[int], side: int) -> list[int]:
    """The sides of tiles of (layers, y, x) that take about the memory of a square of `side`."""
    layers, height, width = shape
    if layers == len(plan.limits):
        return [layers, max(side, side * side // width), max(side, side * side // height)]
    # A volume's tiles get more room, since they have a halo on three axes.
    across = side // 4 if plan.halo[0] else side
    area = min(height, across + plan.halo[1]) * min(width, across + plan.halo[2])
    return [max((4 if plan.halo[0] else 1) * side * side // area - plan.halo[0], 1), across, across]


def in_groups(images: list[Item], plan: Restoration, values: int, most: int) -> list[list[Item]]:
    """Images of some `values` each, to denoise together. The slices of two volumes would mix."""
    size = 1 if plan.halo[0] else max(most // values, 1)
    return [images[n : n + size] for n in range(0, len(images), size)]


def in_rounds(
    steps: int,
    most: int,
    source: Array,
    target: Array,
    scratch: Callable[[], Array],
    work: Callable[[int, Array, Array], None],
) -> None:
    """Call `work(steps, from, to)` for rounds of at most `most` steps, through two buffers."""
    total = max(-(-steps // max(most, 1)), 1)
    buffers = [scratch() for _ in range(min(total - 1, 2))]

    def one_round(n: int) -> None:
        before = buffers[(n - 1) % 2] if n else source
        after = target if n == total - 1 else buffers[n % 2]
        work(steps * (n + 1) // total - steps * n // total, before, after)

    progress.each(range(total), one_round)
