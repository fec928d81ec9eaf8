"""Finding salt-and-pepper specks. They have a sample's lowest value, its highest, or both."""

from dataclasses import replace
from math import comb, nan

import numpy as np

from ..operations import Faults
from ..operations.trained.repair import count_near, neighbours
from .suspects import FEWEST_SPECKS

_MISSED = 3e-4  # The share of specks that may pass for part of the picture.
# Distances from an extreme, as shares of the range. `kernels/statistics.h` has them too.
_FAR, _NEAR = 0.4, 0.15
_LEAST_LONE = 0.3  # of the lone specks that chance would give
_MOST_SKIRT = 0.04


def with_specks(faults: Faults, values: np.ndarray) -> Faults:
    """The faults, with the specks of a (layers, y, x) sample added."""
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if not high > low:
        return faults
    pepper, salt = _density(values, low, high), _density(values, high, low)
    densest = max(pepper, salt)
    if not densest:
        return faults
    chances = [comb(24, n) * densest**n * (1 - densest) ** (24 - n) for n in range(25)]
    lines = (n for n in range(3, Faults.LONGEST_LINE) if 4 * n * densest ** (n - 1) < _MISSED)
    return replace(
        faults,
        pepper=low if pepper or accompanies_other_specks(values == low, densest) else nan,
        salt=high if salt or accompanies_other_specks(values == high, densest) else nan,
        least_alike=next((n for n in range(2, 24) if sum(chances[n:]) < _MISSED), 24),
        least_line=next(lines, Faults.LONGEST_LINE),
        speck_share=pepper + salt,
    )


def _density(values: np.ndarray, extreme: float, opposite: float) -> float:
    """The share of pixels that a speck of this value replaced, or 0 if that is not the cause."""
    marked = values == extreme
    if np.count_nonzero(marked) < FEWEST_SPECKS:
        return 0.0
    distance = ((values - extreme) / (opposite - extreme)).astype(np.float32)
    # Where most of the surroundings are far from the extreme, a pixel of that value is a stray.
    far = count_near(distance > _FAR, 2) >= 13
    strays = int(np.count_nonzero(marked & far))
    if strays < FEWEST_SPECKS or is_a_clipped_tail(strays, distance[far]):
        return 0.0
    density = float(strays / np.count_nonzero(far))
    lone = _lone(marked) & far
    return 0.0 if is_text(lone, strays, density) or are_stars(lone, distance) else density


def is_a_clipped_tail(strays: int, distances: np.ndarray) -> bool:
    """The tail of clipped Gaussian noise has nearly extreme values too. Specks do not."""
    return bool(strays < 2 * np.count_nonzero((distances > 0) & (distances < _NEAR)))


def is_text(lone: np.ndarray, strays: int, density: float) -> bool:
    """Text is out of place too, but its pixels touch. Specks touch only by chance."""
    by_chance = strays * (1 - density) ** 8
    return bool(np.count_nonzero(lone) < max(_LEAST_LONE * by_chance, FEWEST_SPECKS))


def are_stars(lone: np.ndarray, distance: np.ndarray) -> bool:
    """A saturated star lights up its nearest neighbours more than its diagonal ones."""
    at = neighbours(np.nan_to_num(distance, nan=1), 1)
    nearest = sum(at(*step)[lone] for step in ((0, 1), (0, -1), (1, 0), (-1, 0)))
    diagonal = sum(at(*step)[lone] for step in ((1, 1), (1, -1), (-1, 1), (-1, -1)))
    return bool(np.median(diagonal - nearest) / 4 >= _MOST_SKIRT)


def accompanies_other_specks(marked: np.ndarray, density: float) -> bool:
    """One kind can hardly be seen against a picture of nearly its own value. The other vouches."""
    return bool(_lone(marked).sum() > density * marked.size / 20)


def _lone(marked: np.ndarray) -> np.ndarray:
    return marked & (count_near(marked, 1) == 0)
