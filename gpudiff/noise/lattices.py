"""Regular patterns: the atoms of a crystal, a weave, the dots of a print.

They fill every block alike, as noise does, and the network takes them for coarse noise. But their
power lies in a few peaks of the spectrum, and the noise cannot exceed the floor between those.
The guard's blocks are too small to tell such low peaks from coarse noise.
"""

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import sample
from ..backends.plans import Noise
from ..weights.shapes import SCALES

_HUMP = 2  # Noise has at most this times the power at any frequency that it has at the lowest.
_SIDE, _SMALLEST = 128, 32
_NEARBY, _PEAK = 11, 4  # A peak is so many times the median of the frequencies nearby.
_MARGIN, _LEAST_CUT = 1.1, 0.85


def may_be_regular(summary: np.ndarray) -> bool:
    """Whether the blocks' mean spectrum has a hump."""
    power = summary["power"]
    lowest = np.median([power[0, 1], power[1, 0], power[1, 1]])
    return bool(max(power[2:].max(), power[:, 2:].max()) > _HUMP * lowest)


def below_the_peaks(noise: Noise, image: Image, channels: slice) -> Noise:
    """The noise, with no band above what the image has between its peaks."""
    if min(image.shape[-2:]) < _SMALLEST:
        return noise
    depth = len(image.shape) - 2
    values = sample(image, [3] * depth + [2, 2], [1] * depth + [_SIDE] * 2)[channels]
    luma = values.sum(0).reshape(-1, *values.shape[-2:]) / np.sqrt(len(values))
    rows, columns = (min(side, _SIDE) for side in luma.shape[1:])
    ends = [(y, x) for y in {0, luma.shape[1] - rows} for x in {0, luma.shape[2] - columns}]
    patches = np.concatenate([luma[:, y : y + rows, x : x + columns] for y, x in ends])
    if not len(patches := patches[~np.isnan(patches).any((1, 2))]):
        return noise
    whole, floor = _spectra(patches)
    measured = _bands(whole)
    bounds = _MARGIN * _bands(floor)
    bands = np.reshape(noise.spectrum, (-1, SCALES))
    # Only peaks are evidence. Without them the floor is an average, which uneven noise may exceed.
    factors = np.where(bounds < _LEAST_CUT * measured, bounds / (noise.sigma * bands[0]), 1).clip(
        1e-6, 1
    )
    return noise.weakened(factors)


def _spectra(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean periodogram, and the same with its peaks cut off."""
    from scipy.ndimage import median_filter

    window = np.outer(*(np.hanning(side + 1)[:-1] for side in patches.shape[1:]))
    centred = patches - patches.mean((1, 2), keepdims=True)
    whole = np.mean(np.abs(np.fft.fft2(centred * window)) ** 2, 0) / np.sum(window**2)
    nearby = whole
    for size in (_NEARBY, 1), (1, _NEARBY):
        nearby = median_filter(nearby, size, mode="wrap")
    return whole, np.minimum(whole, _PEAK * nearby)


def _bands(power: np.ndarray) -> np.ndarray:
    """The deviation in each Haar band, from the finest."""
    down, across = (np.pi * np.fft.fftfreq(side) for side in power.shape)
    bands = []
    for scale in 2 ** np.arange(SCALES):
        smooth = np.outer(np.cos(scale * down), np.cos(scale * across)) ** 2
        bands.append(np.sqrt(np.mean(power * (1 - smooth)) * 4 / 3))
        power = 4 * power * smooth
    return np.array(bands)
