"""Cutting work into overlapping tiles in space, and into rounds in time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

from .protocol import Array


class Tile(NamedTuple):
    """Indices: `outer` is read, and its part `crop` is the result for `inner`."""

    inner: tuple[Any, ...]
    outer: tuple[Any, ...]
    crop: tuple[Any, ...]


def tiles(
    shape: Sequence[int], sides: Sequence[int], halo: Sequence[int], grid: int = 1
) -> list[Tile]:
    """Tiles of nearly equal size, at most about `sides`, that start at multiples of `grid`."""
    cuts = []
    for length, side in zip(shape, sides, strict=True):
        parts = -(-length // max(side, 1))
        cuts.append(sorted({length * n // parts // grid * grid for n in range(parts)} | {length}))
    return tiles_between(cuts, halo, grid)


def tiles_between(cuts: Sequence[Sequence[int]], halo: Sequence[int], grid: int) -> list[Tile]:
    """The tiles between cuts on each axis. Their halos start at multiples of `grid`."""
    axes = []
    for places, margin in zip(cuts, halo, strict=True):
        spans = []
        for begin, end in pairwise(places):
            low, high = max(begin - margin, 0) // grid * grid, min(end + margin, places[-1])
            spans.append((slice(begin, end), slice(low, high), slice(begin - low, end - low)))
        axes.append(spans)
    return [Tile(*zip(*spans, strict=True)) for spans in product(*axes)]


def rounds(
    steps: int, most: int, source: Array, target: Array, scratch: Callable[[], Array]
) -> Iterator[tuple[int, Array, Array]]:
    """(steps, from, to) for rounds of at most `most` steps, through two float buffers at most."""
    total = max(-(-steps // max(most, 1)), 1)
    buffers = [scratch() for _ in range(min(total - 1, 2))]
    for n in range(total):
        to = target if n == total - 1 else buffers[n % 2]
        yield steps * (n + 1) // total - steps * n // total, source, to
        source = to
