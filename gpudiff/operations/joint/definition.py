"""The steps of joint denoising, as defined. Arrays are (channels or components, slices, y, x)."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...models.shapes import GRID

VARIANCE_REACH = 3  # cells of 2 x 2 pixels
_CHANCE = 0.25  # in the logarithm of a variance that is measured within that reach
_MOST_NOISE = 4.0  # deviations
_RARE = 4.0  # A pixel this many deviations above the noise holds a material of its own.
_ROUNDING = 1e-5  # of a neighbourhood's variance, which float32 cannot tell from noise

_AROUND = list(product((-1, 0, 1), repeat=2))
# The (z, y, x) of a pixel's neighbours. There are as many in a flat image as in a volume.
FLAT_STEPS = np.array([(0, n * y, n * x) for n in (1, 2) for y, x in _AROUND] + [(0, 0, 0)], "i4")
VOLUME_STEPS = np.array([(z, *at) for z in (-1, 0, 1) for at in _AROUND if not z * all(at)], "i4")


class Bands(NamedTuple):
    """For each channel: its mean, its noise's deviation, and its range in a sample.

    A channel whose deviation is 0 takes no part.
    """

    mean: np.ndarray
    deviation: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """In units of the noise. A pixel is NaN if it is missing, is padding, or has a spike."""
        white = np.zeros(values.shape, np.float32)
        used = np.flatnonzero(self.deviation)
        known, varies = np.ones(values.shape[1:], bool), np.zeros(values.shape[1:], bool)
        for c in used:
            own, extent = values[c].astype(float), self.high[c] - self.low[c]
            known &= (own >= self.low[c] - extent) & (own <= self.high[c] + extent)
            varies |= values[c] != values[used[0]]
            white[c] = np.where(known, own - self.mean[c], 0) / self.deviation[c]
        white[:, ~(known & varies)] = np.nan
        return white


def padded(planes: np.ndarray) -> np.ndarray:
    """Mirrored up to the stages' grid."""
    return np.pad(
        planes, [(0, 0), (0, 0), *((0, -n % GRID) for n in planes.shape[2:])], "symmetric"
    )


def roughness(probes: np.ndarray) -> np.ndarray:
    """For each cell, the logarithm of the finest detail's energy nearby, or NaN if none is known.

    The probes lie beside the components, and their finest detail is noise even in a rare material.
    """
    a, b, c, d = (probes[..., y::2, x::2] for y, x in np.ndindex(2, 2))
    own = np.log(np.square(a - b - c + d).mean(0) / 4 + 0.01)
    tent = np.bartlett(2 * VARIANCE_REACH + 3)[1:-1]

    def blurred(cells: np.ndarray) -> np.ndarray:
        wider = np.pad(cells, [(0, 0), *[(VARIANCE_REACH,) * 2] * 2])
        return sliding_window_view(wider, (len(tent),) * 2, (1, 2)) @ tent @ tent

    with np.errstate(invalid="ignore"):
        return blurred(np.nan_to_num(own)) / blurred(1.0 * ~np.isnan(own))


def variance(probes: np.ndarray, usual_roughness: float) -> np.ndarray:
    """That of the noise in each cell. It is 1 unless it differs by more than chance explains."""
    found = np.nan_to_num(roughness(probes) - usual_roughness)
    found *= 1 - _CHANCE**2 / np.maximum(found**2, _CHANCE**2)
    return np.exp(found).clip(0.03, 30).astype(np.float32)


def share_removed(energy: np.ndarray, freedom: int, least_kept: float) -> np.ndarray:
    """Of what lies beside the components, from its energy over the noise's variance.

    Noise alone gives that a chi-squared distribution. Where there is far more, all of it stays.
    """
    excess = energy - freedom - _RARE * np.sqrt(2 * freedom)
    return 1 - (excess / np.sqrt(2 * freedom + 1)).clip(least_kept, 1)


def local_change(
    scores: np.ndarray, cleaned: np.ndarray, variances: np.ndarray, steps: np.ndarray, share: float
) -> np.ndarray:
    """The change to the noisy scores, given the stages' result and each pixel's noise.

    A neighbourhood holds few materials, so it has fewer components than the image does. Its cleaned
    pixels show which, and a Wiener filter along those gives a `share` of the result.
    """
    change = cleaned - scores
    _, depth, height, width = scores.shape
    columns = (np.arange(width)[:, None] + steps[:, 2]).clip(0, width - 1)
    for z, y in np.ndindex(depth, height if share else 0):
        slices, rows = (z + steps[:, 0]).clip(0, depth - 1), (y + steps[:, 1]).clip(0, height - 1)
        near = np.nan_to_num(cleaned[:, slices, rows, columns] - cleaned[:, z, y, :, None])
        mean = near.mean(2)
        near = (near - mean[..., None]).transpose(1, 2, 0)  # (x, neighbours, components)
        gram = near @ near.swapaxes(1, 2)
        noise = len(steps) * variances[z, y]
        ridge = noise + _ROUNDING * np.trace(gram, 0, 1, 2)
        seen = near @ np.nan_to_num(-change[:, z, y] - mean).T[..., None]
        weights = np.linalg.solve(gram + ridge[:, None, None] * np.eye(len(steps)), seen)
        change[:, z, y] += share * noise / ridge * (mean + (weights * near).sum(1).T)
    most = _MOST_NOISE * np.sqrt(variances)  # The stages may take a rare material for a fault.
    return change.clip(-most, most)
