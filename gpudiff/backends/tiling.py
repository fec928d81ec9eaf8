"""Cutting work into overlapping tiles in space, and into rounds in time."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import Array, progress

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
    return tiles_between(cuts, shape, halo, grid)


def tiles_between(
    cuts: Sequence[Sequence[int]], shape: Sequence[int], halo: Sequence[int], grid: Sequence[int]
) -> list[Tile]:
    """The tiles between cuts on each axis of an image. Their halos start on the `grid`."""
    axes = []
    for places, length, margin, unit in zip(cuts, shape, halo, grid, strict=True):
        spans = []
        for begin, end in pairwise(places):
            low = max(begin - margin, 0) // unit * unit
            high = min(end + margin, length)
            spans.append((slice(begin, end), slice(low, high), slice(begin - low, end - low)))
        axes.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in product(*axes)]


def in_groups(items: list[Item], size: int) -> list[list[Item]]:
    """Runs of at most `size` items."""
    return [items[n : n + size] for n in range(0, len(items), size)]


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


def select(array: Array, places: Sequence[Any]) -> Array:
    """The part of an array at a slice, or at some indices, on each of its first axes."""
    for axis, place in enumerate(places):
        if type(array) is type(place) is np.ndarray and array.flags.c_contiguous:
            array = array.take(place, axis)  # It is faster, but would copy any other array first.
        else:
            array = array[(slice(None),) * axis + (place,)]
    return array
