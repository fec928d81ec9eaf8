"""The steps between neighbouring columns, and robust statistics of them.

A stripe shows as the same step all the way down. The scene's edges are kept out of that step's
mean by Perona and Malik's conductance.
"""

import numpy as np
from scipy import fft, linalg, ndimage

ROUNDS = 8
ALIKE_ROWS = 2.0  # So many neighbouring rows of a scene count as one measurement.
_KAPPA = 1.5  # The conductance halves at this times the median deviation.
_TEXTURE = 3.0  # A step's weight halves where the scene has this times its median energy.
_BAND = 0.02  # of the frequencies, over which a power is averaged
_QUARTILE = 0.6745  # the median size of a standard normal value


def smoothness(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, between columns. Differences down a column show the scene, and no stripes."""
    down = ndimage.gaussian_filter(values, 1, order=(1, 0))
    energy = ndimage.gaussian_filter(np.square(down[:, 1:] + down[:, :-1]), 2)
    return 1 / (1 + energy / (_TEXTURE * np.median(energy) + 1e-8))


def conductance(misfits: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float]:
    """The weight of each step, and the typical misfit."""
    typical = float(np.median(np.abs(misfits[known > 0][::3]))) + 1e-3
    return known / (1 + np.square(misfits / np.float32(_KAPPA * typical))), typical / _QUARTILE


def largest_usual(steps: np.ndarray) -> float:
    """About three deviations, if the steps are normal."""
    return 2 * float(np.quantile(np.abs(steps), 0.9))


def variance_of_stripes(steps: np.ndarray, again: np.ndarray) -> float:
    """From two measurements of their steps. A stripe's step up is followed by one down.

    The steps of a scene follow each other the same way, and give less than 0.
    """
    most = largest_usual(steps)
    before, after = (each.clip(-most, most) for each in (steps[..., :-1], again[..., 1:]))
    return -float(np.mean(before * after)) if before.size else 0.0


def spectra_of_sums(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cosine transform of what each row of steps adds up to, and its frequencies."""
    sums = fft.dct(np.pad(np.cumsum(steps, 1), ((0, 0), (1, 0))), norm="ortho")
    return sums, np.linspace(0, np.pi, sums.shape[1], endpoint=False)


def smoothed(power: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """A power spectrum, averaged as that of its steps, which is flatter."""
    to_steps = np.square(np.sin(frequency / 2)) + 1e-9
    return ndimage.gaussian_filter1d(power * to_steps, _BAND * len(power) + 1) / to_steps + 1e-30


def narrower_than(width: float, frequency: np.ndarray) -> np.ndarray:
    """The share of each frequency that a Gaussian blur of that width removes."""
    return 1 - np.exp(-0.5 * np.square(width * frequency))


def likeliest(steps: np.ndarray, errors: np.ndarray, variance: float) -> np.ndarray:
    """Offsets of that variance, given their steps along the last axis and those steps' errors."""
    others = [(0, 0)] * (steps.ndim - 1)
    after, before = (np.pad(1 / errors, [*others, pad]) for pad in ((0, 1), (1, 0)))
    pulls = -np.diff(np.pad(steps / errors, [*others, (1, 1)]))
    bands = np.stack([-before.ravel(), (after + before).ravel() + 1 / variance]).astype(float)
    return linalg.solveh_banded(bands, pulls.ravel()).reshape(pulls.shape)
