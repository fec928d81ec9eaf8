"""The true noise of a simulated example, in the terms in which the estimator reports it."""

from functools import cache, reduce

import numpy as np
from scipy import fft

from ...noise.examining.features import knot_position, node_weights, tents
from ...noise.examining.statistics import SIDE
from ..shapes import KNOTS, SCALES
from .tools import blur

_COARSE = 2.0  # pixels
_GAUSSIAN_EXTREME = 4.1  # the mean size of the largest one in 8,000 standard normal values


@cache
def _haar_bands(side: int) -> np.ndarray:
    """(orientations, bands, frequencies): weights on the frequencies of a real transform."""
    fy = fft.fftfreq(side)[:, None]
    fx = fft.rfftfreq(side)
    bands = []
    passed = np.ones((side, len(fx))) * np.where(fx > 0, 2, 1)
    for scale in range(SCALES):
        low_y, low_x = (np.cos(np.pi * f * 2**scale) ** 2 for f in (fy, fx))
        parts = [passed * (1 - low_x) * low_y, passed * low_x * (1 - low_y)]
        parts.append(passed * (1 - low_x) * (1 - low_y))
        bands.append([part.ravel() / part.sum() for part in parts])
        passed = passed * low_x * low_y
    return np.array(bands, np.float32).swapaxes(0, 1)


def power(image: np.ndarray) -> np.ndarray:
    """The power spectrum of each plane of (planes, y, x), as (planes, frequencies)."""
    centred = image - image.mean((1, 2), keepdims=True)
    return np.abs(fft.rfft2(centred, norm="ortho")).reshape(len(image), -1) ** 2


def spectrum(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each plane's deviation in each Haar band, over a pixel's, and each band's direction."""
    powers = power(noise) @ _haar_bands(noise.shape[1]).swapaxes(1, 2) / (noise.var() + 1e-24)
    along_x, along_y, _ = powers.mean(1) + 1e-3
    return np.maximum(np.sqrt(powers.mean(0)), 0.03), np.log(along_x / along_y) / 2


def strengths(
    noise: np.ndarray, brightness: np.ndarray, darkest: float, brightest: float
) -> tuple[np.ndarray, ...]:
    """The deviation at each knot, the count of cells there, and a further factor at each node.

    Both arguments are (planes, y, x); `brightness` has one plane, or as many as `noise`.
    """
    variance = pooled(noise * noise, 2)
    variance = variance if len(brightness) > 1 else variance.mean(0, keepdims=True)
    weights = tents(knot_position(pooled(brightness, 2), darkest, brightest), KNOTS)
    weights = weights.reshape(-1, KNOTS)
    counts = weights.sum(0)
    mean = float(variance.mean()) + 1e-12
    nodes = node_weights(noise.shape[1] // SIDE)
    factor = np.ones_like(variance[0])
    for _ in range(2):  # Brightness and place each explain what the other leaves.
        sums = (variance / factor).ravel() @ weights
        spread = blur(np.stack([sums, counts], 1)[None], 1.5, 0.1)[0] * 0.03 + [mean * 1e-6, 1e-6]
        curve = np.maximum((sums + spread[:, 0]) / (counts + spread[:, 1]), mean * 0.003)
        expected = (weights @ curve.astype("f4")).reshape(variance.shape)
        ratio = (variance + 0.02 * mean) / (expected + 0.02 * mean)
        ratio = pooled(ratio, SIDE // 2).mean(0)
        places = nodes.T @ ratio @ nodes / np.outer(nodes.sum(0), nodes.sum(0))
        factor = (nodes @ places @ nodes.T).repeat(SIDE // 2, 0).repeat(SIDE // 2, 1)
    return np.sqrt(curve), counts, np.sqrt(places)


def coarse_part(noise: np.ndarray) -> np.ndarray:
    """The grain of (planes, y, x) that is a few pixels wide, as strong as all the noise."""
    smooth = np.moveaxis(blur(np.moveaxis(noise, 0, 2), _COARSE), 2, 0)
    return smooth * (noise.std() / (smooth.std() + 1e-12))


def pooled(planes: np.ndarray, size: int) -> np.ndarray:
    """The mean of each square of that size, in (planes, y, x)."""
    rows = reduce(np.add, (planes[:, n::size] for n in range(size)))
    return reduce(np.add, (rows[:, :, n::size] for n in range(size))) / size**2


def between_nodes(places: np.ndarray, side: int) -> np.ndarray:
    """The map's value at each pixel of a square."""
    along = tents((np.arange(side, dtype="f4") + 0.5) / side * (len(places) - 1), len(places))
    return (along @ places @ along.T).astype(np.float32)


def tails(noise: np.ndarray, deviation: np.ndarray) -> float:
    """The logarithm of how far the largest values of (planes, y, x) lie beyond a Gaussian's.

    `deviation` is that of each square of 2 x 2 pixels.
    """
    sizes = np.abs(noise / deviation.repeat(2, 1).repeat(2, 2)).ravel()
    count = max(sizes.size // 8000, 4)
    largest = np.partition(sizes, -count)[-count:].mean()
    return float(np.clip(np.log(largest / _GAUSSIAN_EXTREME + 1e-9), 0, 2))


def deviations(
    curve: np.ndarray, places: np.ndarray, brightness: np.ndarray, darkest: float, brightest: float
) -> np.ndarray:
    """What the results of `strengths` give for each square of 2 x 2 pixels."""
    knots = knot_position(pooled(brightness, 2), darkest, brightest)
    return np.interp(knots, range(KNOTS), curve) * between_nodes(places, knots.shape[1])
