"""Pages, or whole files, that make one stack."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .document import Picture
from .formats import format_of_name


class Group(NamedTuple):
    """Files that are filtered together, in the order of the stack that they make."""

    names: tuple[str, ...]
    axes: str = "T"  # the stack's new axes: one, or a T before a Z or an L
    length: int = 0  # of the last of those, if there are two
    spacing: tuple[float, ...] | None = None
    note: str | None = None

    def without(self, damaged: Sequence[str]) -> list["Group"]:
        """What is left. The slices on either side of a gap are volumes of their own."""
        if not damaged:
            return [self]
        runs: list[list[str]] = [[]]
        for n, name in enumerate(self.names):
            if (self.length and n % self.length == 0) or (name in damaged and "Z" in self.axes):
                runs.append([])
            runs[-1] += [name] * (name not in damaged)
        return [
            self._replace(names=tuple(run), axes=self.axes[-1], length=0) for run in runs if run
        ]


def numbered(names: Sequence[str]) -> Iterator[Group]:
    """Files of one folder whose names differ only in a number: frame2 comes before frame10.

    Names may hold several numbers, as in t12_c1. Time is then the one that takes most values.
    """
    alike: dict[tuple[str, ...], dict[tuple[int, ...], str]] = defaultdict(dict)
    for name in names:
        folder, _, base = name.rpartition("/")
        stem = format_of_name(base)[1]
        parts = re.split(r"([0-9]+)", stem)
        numbers = tuple(map(int, parts[1::2]))
        alike[folder, *parts[::2], base[len(stem) :].lower()].setdefault(numbers, name)
    for files in alike.values():
        counts = [len(set(column)) for column in zip(*files, strict=True)]
        series = defaultdict(list)
        for numbers in sorted(files) if counts else ():
            time = max(range(len(counts)), key=lambda n: (counts[n], n))
            series[numbers[:time] + numbers[time + 1 :]].append(files[numbers])
        yield from (Group(tuple(frames)) for frames in series.values() if len(frames) > 1)


def kind(picture: Picture) -> tuple[Any, ...]:
    """What the pictures of one stack have in common."""
    pixels = picture.pixels
    return pixels.shape, pixels.dtype, picture.axes, picture.alpha, picture.white, picture.cmyk


def stack(pictures: Sequence[Picture], pixels: np.ndarray, axes: str) -> Picture:
    """One picture from several of one `kind`, whose pixels are already stacked along new `axes`."""
    first = pictures[0]
    whole = replace(first, pixels=pixels, axes=axes + first.axes)
    if len({picture.facts.quantisation for picture in pictures}) > 1:
        whole.facts = first.facts._replace(quantisation=None)
    each = (*pixels.shape[: len(axes)], *[1] * first.pixels.ndim)
    if len({(p.unit, p.zero) for p in pictures}) > 1:
        whole.unit = np.reshape([p.unit for p in pictures], each)
        whole.zero = np.reshape([p.zero for p in pictures], each)
    shared = len({(repr(p.nodata), p.nodata_limit) for p in pictures}) == 1
    if not shared or any(picture.kept is not None for picture in pictures):
        frames = pixels.reshape(-1, *first.pixels.shape)
        whole.kept = np.reshape(list(map(_untouchable, pictures, frames)), pixels.shape)
        whole.nodata = first.nodata if shared else None
    return whole


def _untouchable(picture: Picture, pixels: np.ndarray) -> np.ndarray:
    empty = np.zeros(pixels.shape, bool) if picture.nodata is None else picture.is_nodata(pixels)
    return empty if picture.kept is None else empty | picture.kept
