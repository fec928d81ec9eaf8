"""The principal components of many channels, and each channel's own noise.

Noise is taken to be what the other channels cannot predict. That holds only if the channels far
outnumber their components, and only for what is as rough from pixel to pixel as noise is.
"""

from math import ceil, inf, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays.image import Image
from ..arrays.sampling import sample
from ..operations.joint.definition import Bands, padded, roughness
from .findings import Finding

_FEWEST_CHANNELS, _FEWEST_PIXELS_PER_CHANNEL = 3, 2
_MOST_VALUES, _RUNS = 1 << 22, (6, 32, 32)  # of the sample, and the sides of its blocks
_EDGE_MARGIN = 1.15
_ROUNDS = 20
_AMPLE, _FEWEST_EQUAL = 3.5, 3  # a surplus of equations; and components that show a common level
_PROBES = 6
_SPIKE = 10.0  # times the range of nearly all of a channel's values, or of its pixels' energies
# The roughness of white noise is 1. Noise is no smoother than this, and a channel's no smoother
# than this share of the others'.
_SMOOTHEST, _OF_THE_OTHERS = 0.5, 0.9
_ALIKE = 1.15  # If the quartiles of the channels' noise are this near, one instrument made it.
_APART = "The channels were not denoised jointly, since "


class Components(NamedTuple):
    """What the plan `Joint` needs, and the range of each component in the sample."""

    bands: Bands
    basis: np.ndarray
    limits: list[tuple[float, float]]
    least_kept: float
    usual_roughness: float


class _Factors(NamedTuple):
    """The channels' noise, and the components in units of it, from the weakest to the strongest."""

    bands: Bands
    variances: np.ndarray
    vectors: np.ndarray
    rank: int  # how many stand above the noise
    most_noise: np.ndarray  # that each channel can have
    chance: float  # the variance among the others' variances that noise alone gives


def sampled(image: Image, values: int = _MOST_VALUES) -> np.ndarray:
    """(channels, *spatial): evenly spread blocks, with about so many values in all."""
    lengths = [min(pair) for pair in zip(image.shape, _RUNS[-len(image.shape) :], strict=True)]
    counts = [ceil(side / length) for side, length in zip(image.shape, lengths, strict=True)]
    while prod(counts) * prod(lengths) * image.channels > values and max(counts) > 3:
        counts[np.argmax(counts)] -= 1
    return sample(image, counts, lengths)


def most_noise(values: np.ndarray) -> np.ndarray | None:
    """An upper bound on each channel's noise, if the channels share most of what they show."""
    found = _factors(values if values.ndim == 4 else values[:, None], None)
    return None if isinstance(found, Finding) else found.most_noise


def find(values: np.ndarray, sigma: float | None) -> Components | Finding:
    """The components that stand above the noise in a sample, or why none can be told."""
    values = values if values.ndim == 4 else values[:, None]
    found = _factors(values, sigma)
    if isinstance(found, Finding):
        return found
    bands, variances, vectors, rank, _, chance = found
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(len(vectors) - rank, _PROBES)))[0]
    basis = np.zeros((len(values), rank + mixing.shape[1]), np.float32)
    basis[bands.deviation > 0] = np.hstack([vectors[:, -rank:], vectors[:, :-rank] @ mixing])
    planes = np.tensordot(basis.T, bands.whitened(values), 1)
    limits = [(float(np.nanmin(each)), float(np.nanmax(each))) for each in planes[:rank]]
    cells = np.exp(roughness(padded(planes[rank:])))
    usual = float(np.log(np.nanmean(cells))) if np.isfinite(cells).any() else 0.0
    return Components(bands, basis, limits, _signal_share(variances[:-rank], chance), usual)


def _factors(sampled: np.ndarray, sigma: float | None) -> _Factors | Finding:
    bands = _ranges(sampled.reshape(len(sampled), -1))
    used = bands.deviation > 0
    count = int(used.sum())
    if count < _FEWEST_CHANNELS or sigma == 0:
        return Finding("apart", count, _FEWEST_CHANNELS, _APART + "too few of them have noise.")
    values = bands.whitened(sampled)[used]
    known = ~np.isnan(values[0])
    if (pixels := int(known.sum())) < (fewest := _FEWEST_PIXELS_PER_CHANNEL * count):
        return Finding("apart", pixels, fewest, _APART + "they have too few pixels.")
    table = values[:, known]
    table -= table.mean(1, keepdims=True)
    energy = np.square(_unpredictable(np.cov(table), pixels)[0] @ table).sum(0)
    known[known] = energy <= _SPIKE * np.quantile(energy, 0.99)
    table = values[:, known]
    covariance, mean = np.cov(table), table.mean(1, float)
    predictor, noise = _unpredictable(covariance, table.shape[1])
    errors = np.zeros_like(values)
    errors[:, known] = predictor @ (table - mean[:, None].astype("f4"))
    correlations = _neighbour_correlations(errors, known)
    chance = count / _independent_pixels(errors, known, correlations)
    most = noise * _share_that_is_rough(errors, known, correlations)
    unpredictable = np.full(len(used), inf)
    unpredictable[used] = noise * (ranges := bands.deviation[used])
    # Noise alone gives variances up to this (Marchenko and Pastur, 1967).
    edge = _EDGE_MARGIN * (1 + np.sqrt(chance)) ** 2

    def in_units_of(noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        variances, vectors = np.linalg.eigh(covariance / np.outer(noise, noise))
        return variances, vectors, max(int(np.sum(variances > edge)), 1)

    noise = sigma / ranges if sigma else most
    variances, vectors, rank = in_units_of(noise)
    allowed = count - 1 if sigma else _most_components(count, 1)
    for _ in range(0 if sigma else _ROUNDS):
        if rank > allowed:
            break
        noise = np.minimum(_beside(noise, variances[:-rank], vectors[:, :-rank]), most)
        noise = _pooled(noise * ranges, np.square(vectors[:, -rank:]).sum(1)) / ranges
        variances, vectors, rank = in_units_of(noise)
    unsure = not sigma and rank > _most_components(count, _AMPLE)
    if unsure and (common := _common_level(in_units_of(ranges.max() / ranges)[0], chance)):
        noise, allowed = np.minimum(common * ranges.max() / ranges, most), count - 1
        variances, vectors, rank = in_units_of(noise)
    if rank > allowed:
        return Finding("apart", rank, allowed, _APART + "they share too little.")
    bands.mean[used] += mean * ranges
    bands.deviation[used] *= noise
    if _are_alike(noise * ranges):
        unpredictable[used] = np.maximum(noise * ranges, np.median(noise * ranges))
    return _Factors(bands, variances, vectors, rank, unpredictable, chance)


def _ranges(table: np.ndarray) -> Bands:
    """Without spikes. The deviations are the ranges, so that any units give ordinary numbers."""
    bands = Bands(*np.zeros((4, len(table))))
    for c, values in enumerate(table):
        values = values[~np.isnan(values)]
        if 2 * len(values) > table.shape[1]:
            first, bands.mean[c], last = np.quantile(
                values[:: len(values) // 4096 + 1], [0.005, 0.5, 0.995]
            )
            near = values[np.abs(values - bands.mean[c]) <= (_SPIKE * (last - first) or np.inf)]
            bands.low[c], bands.high[c] = near.min(), near.max()
    return bands._replace(deviation=bands.high - bands.low)


def _unpredictable(covariance: np.ndarray, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives what the others cannot predict of each channel, and its deviation.

    The matrix's results are in units of that deviation.
    """
    scale = np.sqrt(np.diag(covariance)) + 1e-9
    inverse = np.linalg.inv(covariance / np.outer(scale, scale) + 1e-10 * np.eye(len(scale)))
    own = np.sqrt(np.diag(inverse))
    matrix = inverse / np.outer(own, scale)
    return matrix.astype(np.float32), scale / own / np.sqrt(max(1 - len(scale) / pixels, 0.1))


def _neighbour_correlations(errors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(axes, channels), along each axis that has any neighbours."""
    found = [np.zeros(len(errors))]
    for axis in range(3):
        each, present = np.moveaxis(errors, axis + 1, 1), np.moveaxis(known, axis, 0)
        if pairs := np.count_nonzero(present[1:] & present[:-1]):
            found.append(np.einsum("cabd,cabd->c", each[:, 1:], each[:, :-1]) / pairs)
    return np.array(found[1:] or found).clip(-0.99, 0.99)


def _share_that_is_rough(
    errors: np.ndarray, known: np.ndarray, correlations: np.ndarray
) -> np.ndarray:
    """Of each channel's deviation. The rest is a picture of its own, such as an unrelated stain."""
    overall = min(np.sqrt(1 - np.median(correlations.min(0))) / _SMOOTHEST, 1)
    finest = errors
    whole: Any = known
    for axis in (n for n in (-3, -2, -1) if known.shape[n] > 1):
        finest, whole = np.diff(finest, axis=axis), sliding_window_view(whole, 2, axis).all(-1)
    rough = np.sqrt(np.square(finest[:, whole]).sum(1)) + 1e-9
    return overall * np.minimum(rough / (_OF_THE_OTHERS * np.median(rough)), 1)


def _are_alike(noise: np.ndarray) -> bool:
    lower, upper = np.quantile(noise, [0.25, 0.75])
    return bool(upper < _ALIKE * lower)


def _pooled(noise: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """A channel that makes up much of a component seems noisier than it is, and than the rest."""
    usual = np.median(noise)
    explained = _are_alike(noise) & (noise * (1 - leverage) < usual)
    return np.where(explained, np.minimum(noise, usual), noise)


def _independent_pixels(errors: np.ndarray, known: np.ndarray, correlations: np.ndarray) -> float:
    """How many the sample is worth. Noise may be coarse, striped, or strong in only some places."""
    pixels = int(known.sum())
    variance = np.square(errors).sum((1, 2, 3)).mean() / pixels
    alike = 1.0
    for axis in 2, 3:
        counts = known.sum(axis - 1)
        pairs = max(np.sum(counts * (counts - 1.0)), 1)
        shared = (np.square(errors.sum(axis)).sum((1, 2)).mean() / variance - pixels) / pairs
        alike += pairs / pixels * shared**2
    alike *= np.prod(1 + 2 * np.median(correlations, 1) ** 2)
    energy = np.square(errors[:, known]).mean(0)
    alike *= max(np.mean(energy**2) / np.mean(energy) ** 2 / (1 + 2 / len(errors)), 1)
    return float(pixels / alike)


def _most_components(channels: int, surplus: float) -> int:
    """The most that leave each channel's noise determined, with a `surplus` of 1 (Ledermann, 1937).

    More than 1 asks for spare equations.
    """
    return sum((channels - rank) ** 2 > surplus * (channels + rank) for rank in range(1, channels))


def _common_level(variances: np.ndarray, chance: float) -> float | None:
    """The deviation of noise that all channels share, if their weakest components are equal."""
    spread = np.sqrt(chance * np.arange(1, len(variances) + 1) / len(variances)).clip(max=0.7)
    equal = variances <= _EDGE_MARGIN * variances[0] * np.square((1 + spread) / (1 - spread))
    count = int(np.cumprod(equal).sum())
    return float(np.sqrt(variances[:count].mean())) if count >= _FEWEST_EQUAL else None


def _beside(noise: np.ndarray, variances: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The noise, corrected by what each channel has outside the signal's components.

    The other channels' noise makes their prediction worse, so the first estimate is high.
    """
    shares = np.square(vectors)
    return noise * np.sqrt(np.maximum(shares @ variances / shares.sum(1), 0.25))


def _signal_share(variances: np.ndarray, chance: float) -> float:
    """Variances that differ by more than chance explains still hold some signal."""
    return float(np.sqrt(np.clip(variances.var() / variances.mean() ** 2 - chance, 0, 1)))
