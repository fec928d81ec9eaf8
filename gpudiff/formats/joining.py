"""Pages, or whole files, that make one stack."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .document import Picture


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
            runs[-1] += [name] if name not in damaged else []
        return [
            self._replace(names=tuple(run), axes=self.axes[-1], length=0) for run in runs if run
        ]


def kind(picture: Picture) -> tuple[Any, ...]:
    """What the pictures of one stack have in common."""
    pixels = picture.pixels
    colours = picture.alpha, picture.white, picture.cmyk, picture.facts.pattern
    return pixels.shape, pixels.dtype, picture.axes, *colours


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
        whole.kept = np.reshape(list(map(_protected_pixels, pictures, frames)), pixels.shape)
        whole.nodata = first.nodata if shared else None
    return whole


def _protected_pixels(picture: Picture, pixels: np.ndarray) -> np.ndarray:
    empty = np.zeros(pixels.shape, bool) if picture.nodata is None else picture.is_nodata(pixels)
    return empty if picture.kept is None else empty | picture.kept
