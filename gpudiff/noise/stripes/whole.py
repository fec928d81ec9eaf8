"""Stripes that run the whole length of their columns: an offset and a gain for each."""

import numpy as np
from scipy import fft, ndimage

from .lines import steps_of_the_scene
from .steps import (
    ALIKE_ROWS,
    ROUNDS,
    conductance,
    largest_usual,
    likeliest,
    narrower_than,
    smoothed,
    spectra_of_sums,
    variance_of_stripes,
)

_PARTS = 4  # of a picture's height, which the Wiener filter compares
_STEEPEST, _DARKEST = 0.7, 0.1  # a step in the logarithm of the gain; light, over its mean
_ROWS_OF_A_BAND = 32
# The power of the finest stripes must be this times that of chance, and that of any others this.
_SIGNIFICANT, _SURELY_STRAIGHT = 1.5, 20.0
_WIDEST, _WIDEST_INDEPENDENT = 7.0, 30.0  # What a blur of so many pixels keeps is the scene.
_NEAR, _SLOPE_WIDTH = 1.5, 9  # columns, over which the scene's steps and its slope are averaged


def measure(values: np.ndarray, known: np.ndarray, black: float) -> tuple[np.ndarray, ...]:
    """Each column's offset, the logarithm of its gain, and the steps that are the scene's."""
    steps = np.diff(values, axis=1)
    levels = (values[:, 1:] + values[:, :-1]) / 2
    added, multiplied = _first_guess(steps, levels, known, black)
    for _ in range(ROUNDS):
        weights, deviation = conductance(steps - added - multiplied * levels, known)
        total = weights.sum(0) + 1e-6
        mean_level, mean_step = ((weights * each).sum(0) / total for each in (levels, steps))
        contrasts = levels - _band_means(levels, weights)
        spread = (weights * np.square(contrasts)).sum(0) + 1e-6
        slopes = (weights * contrasts * steps).sum(0) / spread
        # A pure gain would have this slope. All columns together tell how much of one they are.
        pure = mean_step / _light(mean_level, black)
        usual = spread * (np.abs(pure) <= largest_usual(pure))
        purity = np.clip((usual * slopes) @ pure / (usual @ np.square(pure) + 1e-12), 0, 1)
        expected = purity * pure
        surprise = slopes - purity * pure
        errors = ALIKE_ROWS * deviation**2 / spread
        prior = 2 * max(variance_of_stripes(surprise, surprise) - np.median(errors) / 2, 0)
        multiplied = (expected + surprise * prior / (prior + errors)).clip(-_STEEPEST, _STEEPEST)
        added = mean_step - multiplied * mean_level
    starts = np.unique(np.arange(_PARTS) * len(steps) // _PARTS)
    misfits = np.add.reduceat(weights * (steps - added - multiplied * levels), starts)
    misfits /= np.add.reduceat(weights, starts) + 1e-6
    misfits -= misfits.mean(0)
    slopes = purity * misfits / _light(mean_level, black)
    scene, lone = steps_of_the_scene(values, mean_step, added + multiplied * levels)
    offsets, gains = added + misfits - slopes * mean_level, multiplied + slopes
    return _summed(offsets, scene, lone), _summed(gains, scene, lone), scene


def _summed(steps: np.ndarray, scene: np.ndarray, lone: list[tuple[int, int]]) -> np.ndarray:
    """The stripes, from the (parts, columns) steps that parts of the picture's height show.

    A scene has far more power in wide lines than in fine ones. So the finest lines that the parts
    agree on tell how strong the stripes are, and anything stronger needs far better agreement.
    """
    found = np.zeros(steps.shape[1] + 1)
    for up, down in lone:
        found[up + 1 : down + 1] += (steps[:, up] - steps[:, down]).mean() / 2
    _, _, power, chance = _spectrum(np.where(scene, 0, steps - np.diff(found)))
    fine = slice(len(power) // 2, None)
    if np.median((power / chance)[fine]) > _SIGNIFICANT:
        found += _independent(steps - np.diff(found), scene, np.median((power - chance)[fine]))
    sums, frequency, power, chance = _spectrum(np.where(scene, 0, steps - np.diff(found)))
    kept = (1 - _SURELY_STRAIGHT * chance / power).clip(0) * narrower_than(_WIDEST, frequency)
    return found + fft.idct(sums * kept, norm="ortho")


def _spectrum(steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """That of the steps' sum, its frequencies, its power, and the power that chance explains."""
    sums, frequency = spectra_of_sums(steps)
    powers = np.square(sums.mean(0)), sums.var(0) / (len(sums) - 1)
    return sums.mean(0), frequency, *(smoothed(each, frequency) for each in powers)


def _independent(steps: np.ndarray, scene: np.ndarray, variance: float) -> np.ndarray:
    """Stripes of that variance. A step counts for less where the scene has steps of its own."""
    means = steps.mean(0)
    chance = ALIKE_ROWS * ndimage.gaussian_filter1d(steps.var(0) / (len(steps) - 1), _NEAR)
    errors, slope = chance + np.where(scene, means**2, 0) + 0.02 * variance, np.zeros_like(means)
    for _ in range(ROUNDS):
        found = likeliest(means - slope, errors, variance)
        rest = means - np.diff(found)
        slope = ndimage.median_filter(rest, _SLOPE_WIDTH)
        slope *= 1 - variance / np.maximum(4 * slope**2, variance)  # A faint one may be stripes.
        errors = chance + ndimage.gaussian_filter1d((rest - slope) ** 2, _NEAR) + 0.002 * variance
    return found - ndimage.gaussian_filter1d(found, _WIDEST_INDEPENDENT)


def _band_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the mean of its band. Within one, a partial stripe does not pass for a gain."""
    starts = np.arange(0, len(values), _ROWS_OF_A_BAND)
    means = np.add.reduceat(weights * values, starts) / (np.add.reduceat(weights, starts) + 1e-6)
    return means.repeat(_ROWS_OF_A_BAND, 0)[: len(values)]


def _light(levels: np.ndarray, black: float) -> np.ndarray:
    """What a gain multiplies. Near black, a step tells little of it."""
    return np.maximum(levels - black, _DARKEST * max(-black, 1))


def _first_guess(
    steps: np.ndarray, levels: np.ndarray, known: np.ndarray, black: float
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets alone, or gains alone, whichever fits better."""

    def typical(values: np.ndarray) -> np.ndarray:
        return np.ma.median(np.ma.masked_where(known == 0, values), 0).filled(0)

    light = _light(levels, black)
    offsets = typical(steps)
    gains = typical(steps / light).clip(-_STEEPEST, _STEEPEST)
    if np.sum(known * np.abs(steps - gains * light)) < np.sum(known * np.abs(steps - offsets)):
        return -black * gains, gains
    return offsets, np.zeros_like(offsets)
