"""Telling which kinds of faulty pixels a sample has: padding, specks and hot pixels."""

from dataclasses import replace
from math import inf, nan

import numpy as np

from ..operations import Faults
from ..operations.trained.repair import Spikes, count_near, find_padding, find_specks, find_spikes
from . import padding
from .examining.summary import changing_steps, lower_median
from .specks import with_specks
from .suspects import FEWEST_HOT, HOT_STEPS, LEAST_HOT_SHARE, Suspects

_FEWEST_STEPS = 100
_MOST_SKIRT = 0.025


def detect(values: np.ndarray, suspects: Suspects, *, volume: bool) -> Faults:
    """The faults in a (layers, y, x) sample, of the kinds that are suspected."""
    faults = Faults(padding=padding.find(values, together=not volume) if suspects.padding else ())
    if (suspects.specks or suspects.padding) and padding.has_zero_holes(values):
        others = [each for each in faults.padding if each[0]]
        faults = Faults(padding=((0.0, 1), *others[: Faults.MOST_PADDINGS - 1]))
        values = np.where(values == 0, nan, values)
    if suspects.specks or faults.padding:
        faults = with_specks(faults, without_foreign_padding(values, faults))
    if faults.speck_share:
        return replace(faults, padding=padding_without_specks(values, faults))
    if not (suspects.hot or faults.padding):
        return faults
    inside = np.where(find_padding(values, faults), nan, values) if faults.padding else values
    return replace(faults, hot_height=_hot_height(inside))


def without_foreign_padding(values: np.ndarray, faults: Faults) -> np.ndarray:
    """Padding that lies far outside the picture's values would hide its specks."""
    candidates = [value for value, line in faults.padding if line == 1]
    if not candidates:
        return values
    rest = values[~np.isin(values, [value for value, _ in faults.padding])]
    if not len(rest):
        return values
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    foreign = [value for value in candidates if max(low - value, value - high) > (high - low) / 4]
    return np.where(np.isin(values, foreign), nan, values)


def padding_without_specks(values: np.ndarray, faults: Faults) -> tuple[tuple[float, int], ...]:
    """An area with specks on it is part of the picture: they must be filled from it."""
    near = count_near(find_specks(values, faults), 1) > 0
    return tuple(p for p in faults.padding if near[values == p[0]].mean() < faults.speck_share)


def _hot_height(values: np.ndarray) -> float:
    """How far above its neighbours a hot pixel must be, if the sample has them."""
    steps = changing_steps(values)
    if steps.size < _FEWEST_STEPS:
        return inf
    height = HOT_STEPS * lower_median(steps)
    spikes = find_spikes(values, height)
    return height if spikes.hot.sum() >= FEWEST_HOT and spikes_are_isolated(spikes) else inf


def spikes_are_isolated(spikes: Spikes) -> bool:
    """Stars and glints are spikes too, but they light up their neighbours."""
    skirts = np.median(spikes.skirts / spikes.heights)
    return bool(spikes.hot.mean() >= LEAST_HOT_SHARE and skirts < _MOST_SKIRT)
