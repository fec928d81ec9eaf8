"""A sensor's noise is white, so it is a floor under the principal components of small windows."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .examining.statistics import split
from .relatives import Curve

_REACH, _SAMPLES_PER_WEIGHT = 2, 10  # of the windows
_WINDOW = (2 * _REACH + 1) ** 2
_GREEN, _CALM_SHARE = 1, 0.25  # of the blocks: those whose green varies least
_WEAKEST = 9  # components, which are equal if they hold nothing but noise
# Where they are this far from equal, texture hides the noise. There is then little to gain and
# much to lose, so as little as this share of the estimate is believed.
HIDDEN, SHOWING, _LEAST_BELIEVED = 0.55, 0.75, 0.4


class Floor(NamedTuple):
    """What the weakest components of a mosaic show."""

    colours: Curve  # for each colour of each block: its mean, and the most noise that it can have
    evenness: (
        float  # in calm blocks: the variance of the weakest component over that of a stronger one
    )


def measured(values: np.ndarray, colours: np.ndarray, places: np.ndarray) -> Floor:
    """From a (y, x) mosaic, with each pixel's colour and its place in the pattern.

    Texture grows with the signal and noise only with its root, so a dark colour shows noise best.
    """
    blocks, colours, places = split(np.stack([values, colours, places]))
    whole = np.isfinite(blocks).all((1, 2))
    if not whole.any():
        return Floor((np.zeros(0), np.zeros(0)), 1.0)
    low, high = blocks[whole].min(), blocks[whole].max()
    inner = np.s_[whole, _REACH:-_REACH, _REACH:-_REACH]
    light = (blocks[whole] - low) / ((high - low) or 1)
    windows = sliding_window_view(light, (2 * _REACH + 1,) * 2, (1, 2))
    squares = np.zeros(windows.shape[:3])
    spread = np.var(light, (1, 2), where=colours[whole] == _GREEN)
    calm = np.zeros(len(spread), bool)
    unclipped = np.argsort(spread)[np.sum(spread == 0) :]
    calm[unclipped[: round(_CALM_SHARE * len(unclipped))]] = True
    evenness = []
    for place in np.unique(places):
        here = places[inner] == place
        squares[here] = _least_component(windows[here])
        evenness.append(_evenness(windows[here & calm[:, None, None]]))
    own = colours[inner] == np.arange(3)[:, None, None, None]
    counts = own.sum((2, 3)).clip(1)
    mean = ((own * blocks[inner]).sum((2, 3)) / counts).ravel()
    deviation = (high - low) * np.sqrt((own * squares).sum((2, 3)) / counts).ravel()
    # What is clipped, or may be, shows too little.
    usable = (deviation > 0) & (mean - low > deviation) & (high - mean > 2 * deviation)
    return Floor((mean[usable], deviation[usable]), float(np.mean(evenness)))


def share_believed(evenness: float) -> float:
    """Of an estimate of the noise."""
    return float(np.interp(evenness, (HIDDEN, SHOWING), (_LEAST_BELIEVED, 1)))


def _least_component(windows: np.ndarray) -> np.ndarray:
    """For each window, a square whose mean is at least the variance of its middle value's noise.

    White noise is as strong along every principal component, and texture is least along the last.
    """
    if not _are_enough(windows):
        return np.ones(len(windows))
    scaled = _scaled(windows)
    last = np.linalg.eigh(scaled.T @ scaled)[1][:, 0]
    return np.square(scaled @ last / _low_by_chance(windows))


def _evenness(windows: np.ndarray) -> float:
    if not _are_enough(windows):
        return 1.0
    scaled = _scaled(windows)
    variances = np.linalg.eigvalsh(scaled.T @ scaled).clip(1e-300)
    return min(variances[0] / variances[_WEAKEST - 1] / _low_by_chance(windows), 1)


def _are_enough(windows: np.ndarray) -> bool:
    return len(windows) >= _SAMPLES_PER_WEIGHT * _WINDOW


def _low_by_chance(windows: np.ndarray) -> float:
    """The least of many deviations is too low, by this factor (Marchenko and Pastur)."""
    return float(1 - np.sqrt(_WINDOW / len(windows)))


def _scaled(windows: np.ndarray) -> np.ndarray:
    """As rows. A darker neighbour has less noise, but no less than in proportion to its light."""
    rows = windows.reshape(-1, _WINDOW)
    means = rows.mean(0) + 1e-12
    return (rows - means) / np.sqrt(np.minimum(means / means[_WINDOW // 2], 1))
