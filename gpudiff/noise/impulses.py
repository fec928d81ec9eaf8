"""Telling whether a sample has salt-and-pepper noise, and how dense it is."""

from math import comb, nan

import numpy as np

from ..backends.numpy.repair import count_near
from ..backends.plans import Impulses

_MISSED = 3e-4  # The share of impulses that may pass for part of the picture.
_FEWEST = 8


def detect(values: np.ndarray) -> Impulses:
    """The impulses in a (channels, y, x) sample: its lowest value, its highest, both or neither."""
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if not high > low:
        return Impulses()
    pepper, salt = _density(values, low, high), _density(values, high, low)
    densest = max(pepper, salt)
    if not densest:
        return Impulses()
    # One kind can hardly be seen against a picture of nearly its own value; the other vouches.
    has_pepper = pepper or _lone(values == low).sum() > densest * values.size / 20
    has_salt = salt or _lone(values == high).sum() > densest * values.size / 20
    chances = [comb(24, n) * densest**n * (1 - densest) ** (24 - n) for n in range(25)]
    crowd = next((n for n in range(2, 24) if sum(chances[n:]) < _MISSED), 24)
    lengths = range(3, Impulses.LONGEST_RUN)
    run = next((n for n in lengths if 4 * n * densest ** (n - 1) < _MISSED), Impulses.LONGEST_RUN)
    return Impulses(
        low if has_pepper else nan, high if has_salt else nan, crowd, run, pepper + salt
    )


def _lone(marked: np.ndarray) -> np.ndarray:
    return marked & (count_near(marked, 1) == 0)


def _density(values: np.ndarray, extreme: float, opposite: float) -> float:
    """The share of pixels that an impulse of this value replaced, or 0 if that is not the cause."""
    marked = values == extreme
    if marked.sum() < _FEWEST:
        return 0.0
    distance = ((values - extreme) / (opposite - extreme)).astype(np.float32)
    # Where the surroundings are far from the extreme, a pixel of that value is out of place.
    far = count_near(distance > 0.4, 2) >= 13
    strays = int((marked & far).sum())
    # The tail of clipped Gaussian noise has nearly extreme values too. Impulses do not.
    nearly = int((far & (distance > 0) & (distance < 0.15)).sum())
    if strays < max(_FEWEST, 2 * nearly):
        return 0.0
    # Text is out of place too, but its pixels touch. Impulses touch only by chance.
    density = strays / int(far.sum())
    by_chance = strays * (1 - density) ** 8
    lone = int((_lone(marked) & far).sum())
    return density if lone >= max(0.3 * by_chance, _FEWEST) else 0.0
