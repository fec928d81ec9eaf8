"""What the other bands of an image, or the other time points of its file, show of its noise."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image
from ..models.shapes import KNOTS
from . import components
from .examining.features import knot_levels, knot_position
from .sampling import sample_values

_PAIRS, _FEWEST_PIXELS = 5, 50
_SAMPLED_VALUES = 1 << 21
# Fewer channels may be one picture's colours. The work of comparing them grows as their cube.
_FEWEST_BANDS, _MOST_BANDS = 5, 300

Curve = tuple[np.ndarray, np.ndarray]  # some levels of brightness, and a deviation at each


class Relatives(NamedTuple):
    """For one image. Each array has a deviation for each channel."""

    unpredictable: np.ndarray | None = None  # what other bands or time points cannot predict
    changes: tuple[list[Curve], ...] = ()  # what changes between time points, for some pairs
    colours: Curve | None = (
        None  # of a mosaic: the mean and the finest detail of each block's colours
    )


class Family:
    """An image, or a batch of one axis. What its images share is measured once."""

    def __init__(self, row: Image) -> None:
        self._row = row
        self._repeats = bool(row.batch_axes) and row.facts.frames == "repeats"

    def relatives_of(self, n: int, image: Image) -> Relatives:
        """Those of its n-th image."""
        if not self._repeats:
            return Relatives(_unpredictable(image) if image.channels >= _FEWEST_BANDS else None)
        by_frame = self._unpredictable_frames
        return Relatives(None if by_frame is None else by_frame[n, None], self._changes)

    @cached_property
    def _unpredictable_frames(self) -> np.ndarray | None:
        row = self._row
        if row.channels > 1:
            return None
        plain = row if row.channel_axis is None else row.at(row.channel_axis, 0)
        return _unpredictable(replace(plain, channel_axis=plain.batch_axes[0], batch_axes=()))

    @cached_property
    def _changes(self) -> tuple[list[Curve], ...]:
        row = self._row
        count = row.batch_shape[0]
        found = tuple(list[Curve]() for _ in range(row.channels))
        for n in range(0, count - 1, count // _PAIRS + 1):
            pair = (sample_values(row.at(row.batch_axes[0], m)) for m in (n, n + 1))
            for curves, first, second in zip(found, *pair, strict=True):
                curves.extend(filter(None, [_change(first, second)]))
        return found


def _unpredictable(image: Image) -> np.ndarray | None:
    if image.channels > _MOST_BANDS:
        return None
    return components.most_noise(components.sampled(image, _SAMPLED_VALUES))


def _change(first: np.ndarray, second: np.ndarray) -> Curve | None:
    """The noise that would explain all that differs between two samples of one channel."""
    known = ~np.isnan(first + second)
    brightness = (first[known] + second[known]) / 2
    if np.mean(first == second) > 0.99 or not brightness.size or not np.ptp(brightness):
        return None  # A copy is no repeat.
    ends = brightness.min(), brightness.max()
    knots = np.rint(knot_position(brightness, *ends)).astype(int)
    unit = np.ptp(ends)
    sums = np.bincount(knots, np.square((first - second)[known] / unit) / 2, KNOTS)
    counts = np.bincount(knots, minlength=KNOTS)
    filled = counts >= _FEWEST_PIXELS
    if not filled.any():
        return None
    return knot_levels(*ends)[filled], unit * np.sqrt(sums[filled] / counts[filled])
