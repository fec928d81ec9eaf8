"""A colour mosaic: which pattern of filters it lies under, and its noise."""

from dataclasses import replace
from functools import cache

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take
from ..operations import Faults, Noise, Pattern
from ..operations.trained.mosaic import colours_at, demosaic, remosaic
from . import floor
from .estimation import Estimate, estimate_of
from .examining.features import knot_levels
from .examining.statistics import split
from .findings import Finding
from .patterns import BAYER, QUAD_BAYER, X_TRANS
from .relatives import Relatives
from .sampling import from_values, indices

_PERIOD = 12  # Every pattern repeats within this.
_CELLS_ALONG = 16
_EXPLAINED = 0.95  # the share of the differences between places that the colours must explain
_ABOVE_CHANCE = 3.0
_BELIED = 1.6  # times the measured deviation. Texture can only raise that, so less is believed.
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
    cells /= np.abs(cells).max() or 1  # Their squares must not overflow.
    cells /= np.linalg.norm(cells, axis=1, keepdims=True) + 1e-300
    mean = cells.mean(0)
    patterns, bases = _candidates()
    explained = np.square(mean @ bases).sum(1)
    total = float(mean @ mean)
    by_chance = 1.5 * cells.var(0).sum() / len(cells)
    fits = total > _ABOVE_CHANCE * by_chance and explained.max() > _EXPLAINED * (total - by_chance)
    return patterns[explained.argmax()] if fits else ()


def without_colour(values: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """A (y, x) mosaic less its smooth chroma, so that the pattern of its filters hardly shows."""
    from scipy.ndimage import gaussian_filter

    channels = demosaic(values, colours)
    chroma = np.nan_to_num(channels - channels.mean(0))
    return values - remosaic(gaussian_filter(chroma, _CHROMA_WIDTH, axes=(1, 2)), colours)


def estimate(image: Image, pattern: Pattern, sigma: float | None, whole: Estimate) -> Estimate:
    """The noise of a mosaic, measured with its colours taken out. `whole` is that with them in."""
    chosen = indices(image.shape)
    values = take(image, chosen)[0]
    values[np.isin(values, [value for value, _ in whole.faults.padding])] = np.nan
    colours = colours_at(pattern, *chosen)
    sample = from_values(without_colour(values, colours)[None]).mosaic()
    numbered = np.arange(np.size(pattern)).reshape(np.shape(pattern))
    places = colours_at(tuple(map(tuple, numbered)), *chosen)
    weakest = floor.measured(values, colours, places) if sigma is None else None
    found = estimate_of(
        sample, image, sigma, Relatives(colours=weakest.colours if weakest else None)
    )
    white = Noise.white(found.noise.sigma, 3)  # as a sensor's noise is
    noise = replace(found.noise, spectrum=white.spectrum, direction=white.direction)
    found = replace(
        found,
        noise=replace(noise, traits=white.traits),
        faults=Faults(padding=whole.faults.padding, hot_height=found.faults.hot_height),
        limits=whole.limits,
        tone_mapped=0.0,
        coding=None,
    )
    if weakest is None:
        return found
    stated = as_stated(found, image)
    return stated if stated.noise != found.noise else _under_texture(stated, weakest.evenness)


def _under_texture(found: Estimate, evenness: float) -> Estimate:
    """With less noise, if even the weakest components are mostly texture."""
    if (share := floor.share_believed(evenness)) == 1:
        return found
    noise = replace(found.noise, sigma=share * found.noise.sigma)
    effect = "Less noise was removed, since fine texture hides how much there is."
    finding = Finding("hidden_noise", evenness, floor.SHOWING, effect)
    return replace(found, noise=noise, sigma=min(found.sigma, noise.sigma)).noting(finding)


def of_a_plane(whole: Estimate, own: Estimate) -> Estimate:
    """That of a mosaic, for the pixels of one colour, whose texture would pass for noise."""
    if own.faults.speck_share:  # Specks spoil the estimate of the whole.
        return own
    noise = replace(whole.noise, spectrum=Noise.white(1.0, 1).spectrum)
    return replace(whole, noise=noise, faults=own.faults, limits=own.limits)


def as_stated(measured: Estimate, image: Image) -> Estimate:
    """With the noise level function that a raw file states, unless its pixels belie that.

    A phone may state the noise of one exposure, and store the mean of several.
    """
    noise = measured.noise
    if not image.facts.noise_level or noise.brightest <= noise.darkest:
        return measured
    slope, at_black = image.facts.noise_level
    levels = knot_levels(noise.darkest, noise.brightest)
    stated = np.sqrt(slope * levels.clip(0) + at_black) / noise.sigma
    excess = float(np.median(stated / noise.curve))
    if not (stated.all() and excess < _BELIED):
        effect = "The noise was measured, since the file states far more than its pixels show."
        return measured.noting(Finding("stated_noise", excess, _BELIED, effect))
    noise = replace(noise, curve=tuple(stated.tolist()), places=Noise(1.0).places)
    finding = Finding("stated_noise", excess, _BELIED, "The noise is as the file states it.")
    return replace(measured, noise=noise, likelihood=1.0).noting(finding)


def period_of(image: Image) -> tuple[int, int]:
    """After how many rows and columns its colours repeat."""
    pattern = image.facts.pattern
    return (len(pattern), len(pattern[0])) if pattern else (2, 2)
