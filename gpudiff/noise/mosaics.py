"""A colour mosaic: which pattern of filters it lies under, and its noise."""

from dataclasses import replace
from functools import cache

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take
from ..backends.numpy.features import knot_position
from ..backends.numpy.mosaic import colours_at, demosaic, remosaic
from ..backends.numpy.statistics import SIDE, split
from ..backends.plans import Faults, Noise, Pattern
from ..weights.shapes import KNOTS
from .estimation import Estimate, runs_of
from .patterns import BAYER, QUAD_BAYER, X_TRANS
from .sampling import from_values, indices

_PERIOD = 12  # Every pattern repeats within this.
_CELLS_ALONG = 16
_EXPLAINED = 0.95  # the share of the differences between places that the colours must explain
_ABOVE_CHANCE = 3.0
_BELIED = 1.6  # times the measured deviation. Texture can only raise that, so less is believed.
# In pure noise, this share of the blocks are under 0.88 of its deviation.
_CALMEST, _CALM_MARGIN, _FEWEST_CALM, _LEAST_FACTOR = 0.1, 1.2, 30, 0.5
_CHROMA_WIDTH = 1.5  # pixels


@cache
def _candidates() -> tuple[list[Pattern], np.ndarray]:
    """Each pattern at each shift, and an orthonormal basis of what it can add to a cell."""
    found: dict[bytes, Pattern] = {}
    for pattern in BAYER, QUAD_BAYER, X_TRANS:
        for shift in np.ndindex(np.shape(pattern)):
            moved = np.roll(pattern, shift, (0, 1))
            found.setdefault((moved == 1).tobytes(), tuple(map(tuple, moved.tolist())))
    cell = np.arange(_PERIOD)
    colours = [colours_at(each, cell, cell).reshape(-1, 1) == range(3) for each in found.values()]
    return list(found.values()), np.linalg.qr(np.array(colours, float)).Q


def find_pattern(image: Image) -> Pattern:
    """The pattern that explains the mean of each place in a cell, if one does.

    Red and blue may be swapped, which is all the same to the stages.
    """
    if min(image.shape) < 2 * _PERIOD:
        return ()
    starts = (np.arange(0, side - _PERIOD + 1, _PERIOD) for side in image.shape)
    spread = (each[:: -(-len(each) // _CELLS_ALONG), None] for each in starts)
    cells = split(take(image, [(each + np.arange(_PERIOD)).ravel() for each in spread]), _PERIOD)[0]
    cells = cells[~np.isnan(cells).any((1, 2))].reshape(-1, _PERIOD**2)
    if len(cells) < 4:
        return ()
    y, x = np.indices((_PERIOD, _PERIOD)).reshape(2, -1)
    shading = np.linalg.qr(np.stack([1.0 + 0 * x, x, y, x * x, x * y, y * y], 1)).Q
    cells = cells - cells @ shading @ shading.T
    cells /= np.linalg.norm(cells, axis=1, keepdims=True) + 1e-300
    mean = cells.mean(0)
    patterns, bases = _candidates()
    explained = np.square(mean @ bases).sum(1)
    total = float(mean @ mean)
    by_chance = 1.5 * cells.var(0).sum() / len(cells)
    fits = total > _ABOVE_CHANCE * by_chance and explained.max() > _EXPLAINED * (total - by_chance)
    return patterns[explained.argmax()] if fits else ()


def estimate(image: Image, pattern: Pattern, sigma: float | None, whole: Estimate) -> Estimate:
    """The noise of a mosaic, measured with its colours taken out. `whole` is that with them in.

    A sensor's noise is white, so the finest band tells its level.
    """
    from scipy.ndimage import gaussian_filter

    chosen = indices(image.shape)
    values = take(image, chosen)[0]
    colours = colours_at(pattern, *chosen)
    values[np.isin(values, [value for value, _ in whole.faults.padding])] = np.nan
    channels = demosaic(values, colours)
    chroma = np.nan_to_num(channels - channels.mean(0))
    grey = values - remosaic(gaussian_filter(chroma, _CHROMA_WIDTH, axes=(1, 2)), colours)
    ((_, _, found),) = runs_of(from_values(grey[None]), image, "auto", sigma)
    white = Noise.white(found.noise.sigma * min(found.noise.spectrum[0], 1), 3)
    noise = replace(found.noise, sigma=white.sigma, spectrum=white.spectrum)
    noise = replace(noise, direction=white.direction, traits=white.traits)
    faults = Faults(padding=whole.faults.padding)
    found = replace(found, noise=noise, faults=faults, limits=whole.limits, tone_mapped=0.0)
    if sigma is not None:
        return found
    if len(pattern) == 2:
        found = found.bounded(np.full(KNOTS, bound_by_calm_blocks(values, found.noise)))
    return as_stated(found, image)


def bound_by_calm_blocks(values: np.ndarray, noise: Noise) -> float:
    """A factor on a Bayer mosaic's noise. Coloured detail passes for it, but is not everywhere."""
    if noise.brightest <= noise.darkest or min(values.shape) < SIDE:
        return 1.0
    blocks = split(values[None])[0]
    planes = blocks.reshape(len(blocks), SIDE // 2, 2, SIDE // 2, 2)
    bends = np.diff(np.diff(planes, 2, axis=1), 2, axis=3) / 6  # White noise keeps its deviation.
    deviations = np.sqrt(np.square(bends).mean((1, 2, 3, 4)))
    knots = knot_position(blocks.mean((1, 2)), noise.darkest, noise.brightest)
    ratios = deviations / (noise.sigma * np.interp(knots, range(KNOTS), noise.curve))
    ratios = ratios[ratios > 0]
    if len(ratios) < _FEWEST_CALM:
        return 1.0
    return max(float(np.quantile(ratios, _CALMEST)) * _CALM_MARGIN, _LEAST_FACTOR)


def as_stated(measured: Estimate, image: Image) -> Estimate:
    """With the noise level function that a raw file states, unless its pixels belie that.

    A phone may state the noise of one exposure, and store the mean of several.
    """
    noise = measured.noise
    if not image.facts.noise_level or noise.brightest <= noise.darkest:
        return measured
    slope, floor = image.facts.noise_level
    knots = noise.darkest + (noise.brightest - noise.darkest) * np.linspace(0, 1, KNOTS) ** 2
    stated = np.sqrt(slope * knots.clip(0) + floor) / noise.sigma
    if not (stated.all() and np.median(stated / noise.curve) < _BELIED):
        return measured
    noise = replace(noise, curve=tuple(stated.tolist()), places=Noise(1.0).places)
    return replace(measured, noise=noise, likelihood=1.0, discount=1.0)


def period_of(image: Image) -> tuple[int, int]:
    """After how many rows and columns its colours repeat."""
    pattern = image.facts.pattern
    return (len(pattern), len(pattern[0])) if pattern else (2, 2)
