"""What a wrong estimate of an example would cost. The estimator's loss is weighted by it."""

import numpy as np

from ...noise import sampling
from ...noise.examining.statistics import split

# How many of a block's cosine coefficients each bin of `describe_blocks` holds. The first is
# its mean, which is measured from its lowest value and says nothing.
_BIN_WIDTHS = [1, 1, 1, 2, 3, 4, 4]
_BIN_SIZES = np.outer(_BIN_WIDTHS, _BIN_WIDTHS) - np.pad([[1]], (0, 6))
_SOME_BLOCKS = np.s_[:, ::5]
_CLEAR_GAIN = 4.0  # dB
_FLAT = 0.2  # of the noise, that flat ground changes by over three pixels
_VISIBLE_DETAIL = 3.0  # levels of 0 to 255. To smooth less than this away leaves about 40 dB.


def worth_of_denoising(clean: np.ndarray, noise: np.ndarray) -> float:
    """From 0 to 1, by the gain of a Wiener filter on each block of (layers, y, x) values.

    Under strong texture there is nothing to gain, and much to lose by reading the noise too high.
    That filter cannot reach between the letters of a text, so flat ground counts too.
    """
    signal, error = (_powers(each) for each in (clean, noise))
    error = error.mean(0)
    left = np.mean(_BIN_SIZES * signal * error / (signal + error + 1e-20))
    gain = 10 * np.log10((np.mean(_BIN_SIZES * error) + 1e-20) / (left + 1e-20))
    some = clean[:, ::4]
    flat = np.abs(some[..., 2:] - some[..., 1:-1]) + np.abs(some[..., :-2] - some[..., 1:-1])
    ground = np.mean(flat < _FLAT * noise.std())
    return float(np.clip(max(gain / _CLEAR_GAIN, ground), 0, 1))


def harm_of_smoothing(contrast: float) -> float:
    """The weight of a picture without noise, from the typical size of its fine detail."""
    return float(np.clip(contrast / _VISIBLE_DETAIL, 0.5, 4))


def _powers(values: np.ndarray) -> np.ndarray:
    layers = len(values)
    statistics = sampling.describe(split(values)[_SOME_BLOCKS])
    ranges = statistics["high"][:, :layers].max(1) - statistics["low"][:, :layers].min(1)
    return statistics["power"][:, :layers] * ranges[:, None, None, None] ** 2
