"""What the empty background of an instrument's image says about its noise."""

import numpy as np

from ..backends.numpy.features import knot_position
from ..backends.numpy.statistics import split
from ..backends.plans import Noise
from ..weights.shapes import KNOTS

_FEWEST_BLOCKS, _LEAST_SHARE = 8, 0.05
_MOST_CLIPPED = 0.25  # A block with more of its pixels at its lowest value is masked or clipped.
_MARGIN = 1.1
# The mean and the deviation of a magnitude image where there is no signal, in units of its noise.
_RAYLEIGH_MEAN, _RAYLEIGH_DEVIATION = np.sqrt(np.pi / 2), np.sqrt(2 - np.pi / 2)
_COIL_MARGIN = 1.5  # Far from its coils, a scanner has more noise than in the air beside them.


def bound_by_background(values: np.ndarray, noise: Noise, *, mri: bool) -> np.ndarray:
    """A factor for each knot, from a sample of one channel as (layers, y, x).

    At the background's brightness, noise cannot be more than all that varies there. Brighter parts
    may have more, except in the magnitude image of an `mri` scan, whose noise is the same.
    """
    factors = np.ones(KNOTS)
    blocks = split(values)
    blocks = blocks.reshape(-1, blocks.shape[2] * blocks.shape[3])
    fewest = max(_FEWEST_BLOCKS, _LEAST_SHARE * len(blocks))
    blocks = blocks[~np.isnan(blocks).any(1)] / noise.sigma
    blocks = blocks[(blocks == blocks.min(1, keepdims=True)).mean(1) <= _MOST_CLIPPED]
    if len(blocks) < fewest:
        return factors
    means, variances = blocks.mean(1), blocks.var(1)
    darkest = np.argsort(means)[: int(fewest)]
    empty = means <= means[darkest].min() + np.sqrt(np.median(variances[darkest]))
    if empty.sum() < fewest:
        return factors
    mean = means[empty].mean()
    deviation = np.sqrt(np.median(variances[empty]))
    at = float(knot_position(np.array(mean * noise.sigma), noise.darkest, noise.brightest))
    # The background may lie where the noise is weakest.
    curve = np.multiply(noise.curve, min(noise.places) * min(noise.profile, default=1))
    factors[: round(at) + 1] = _MARGIN * deviation / np.interp(at, range(KNOTS), curve)
    rayleigh = abs(mean / _RAYLEIGH_MEAN * _RAYLEIGH_DEVIATION / deviation - 1) < 0.1
    if mri and rayleigh and blocks.min() >= 0 and means.max() > 3 * mean:
        everywhere = _COIL_MARGIN * deviation / _RAYLEIGH_DEVIATION
        factors = np.minimum(factors, everywhere / curve)
    return factors
