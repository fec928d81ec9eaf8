"""The principal components of many channels, and each channel's own noise."""

from math import prod
from typing import NamedTuple

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take
from ..operations.joint import has_a_spectrum

_MOST_VALUES = 1 << 23  # of the sample
_FEWEST_CHANNELS, _FEWEST_PIXELS_PER_CHANNEL = 3, 2
_EDGE_MARGIN = 1.15
_ROUNDS = 20


class Components(NamedTuple):
    """`mean`, `noise` and `basis` are those of the plan `Joint`."""

    mean: np.ndarray
    noise: np.ndarray
    basis: np.ndarray
    limits: list[tuple[float, float]]  # of each component in the sample
    least_share: float


def find(image: Image, sigma: float | None, values: int = _MOST_VALUES) -> Components | None:
    """The components that stand above the noise, if the channels share most of what they show.

    They are found in a sample of about that many `values`.
    """
    table = _spectra(image, values)
    used = (np.isnan(table).mean(1) < 0.5) & (np.fmax.reduce(table, 1) > np.fmin.reduce(table, 1))
    count = int(used.sum())
    if count < _FEWEST_CHANNELS:
        return None
    table = table[used][:, has_a_spectrum(table[used])]
    pixels = table.shape[1]
    if pixels < _FEWEST_PIXELS_PER_CHANNEL * count or sigma == 0:
        return None
    covariance = np.cov(table)
    noise = np.full(count, sigma) if sigma else _unpredictable(covariance, pixels)
    # Noise alone gives variances up to this (Marchenko and Pastur, 1967).
    edge = _EDGE_MARGIN * (1 + np.sqrt(count / pixels)) ** 2
    for _ in range(1 if sigma else _ROUNDS):
        variances, vectors = np.linalg.eigh(covariance / np.outer(noise, noise))
        signal = variances > edge
        signal[-1] = True
        if sigma or signal.sum() > count // 2:
            break
        noise = _beside_the_signal(noise, variances[~signal], vectors[:, ~signal])
    if signal.sum() > count // 2:
        return None
    mean = np.zeros(image.channels)
    deviations = np.full(image.channels, np.inf)
    basis = np.zeros((image.channels, signal.sum()), np.float32)
    mean[used] = table.mean(1)
    deviations[used] = noise
    basis[used] = vectors[:, signal]
    scores = (vectors[:, signal].T / noise) @ (table - mean[used, None])
    limits = list(zip(scores.min(1).tolist(), scores.max(1).tolist(), strict=True))
    return Components(mean, deviations, basis, limits, _signal_share(variances[~signal], pixels))


def _spectra(image: Image, values: int) -> np.ndarray:
    """(channels, pixels), evenly spread."""
    step = (prod(image.shape) * image.channels / values) ** (1 / len(image.shape))
    chosen = [np.unique(np.arange(0, side, max(step, 1)).astype(int)) for side in image.shape]
    return take(image, chosen).reshape(image.channels, -1)


def _unpredictable(covariance: np.ndarray, pixels: int) -> np.ndarray:
    """The deviation of what the other channels cannot predict of each."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))
    return scale / np.sqrt(np.diag(np.linalg.inv(correlation)) * (1 - len(scale) / pixels))


def _beside_the_signal(noise: np.ndarray, variances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The noise, corrected by what each channel has outside the signal's components.

    The other channels' noise makes their prediction worse, so the first estimate is high.
    """
    shares = np.square(vectors)
    return noise * np.sqrt(np.maximum(shares @ variances / shares.sum(1), 0.25))


def _signal_share(variances: np.ndarray, pixels: int) -> float:
    """Variances that differ by more than chance explains still hold some signal."""
    excess = variances.var() / variances.mean() ** 2 - len(variances) / pixels
    return float(np.sqrt(max(excess, 0)))
