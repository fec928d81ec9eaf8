"""Measuring stripes: what each column, or each row, adds to its pixels and multiplies them by.

A stripe shows as the same step between two columns all the way down. The scene's edges are kept out
of that step's mean by Perona and Malik's conductance. The sum of the steps is the stripes, apart
from what changes slowly across the picture: that is the scene.
"""

from collections.abc import Iterator
from math import prod

import numpy as np
from scipy import fft, linalg, ndimage

from ..arrays.image import Image
from ..arrays.sampling import take
from ..operations import Stripes
from ..operations.stripes import between_nodes
from .examining.features import tents

_MOST_ROWS, _MOST_VALUES = 1024, 1 << 24  # of a plane, and of the planes that are read together
_ROUNDS, _KAPPA = 8, 1.5  # The conductance halves at this times the median deviation.
_TEXTURE = 3.0  # A step's weight halves where the scene has this times its median energy.
_WIDEST, _WIDEST_PARTIAL = 7.0, 4.0  # What blurs of so many pixels keep is taken for the scene.
_QUARTILE = 0.6745  # the median size of a standard normal value
_ALIKE_ROWS = 2.0  # So many neighbouring rows of a scene count as one measurement.
_PARTS, _BAND = 4, 0.02  # of a picture's height, and of its frequencies, for the Wiener filter
_STEEPEST, _DARKEST = 0.7, 0.1  # a step in the logarithm of the gain; light, over its mean
_ROWS_PER_NODE, _FEWEST_NODES = 16, 3
_NODE_SCALES = (4, 2, 1)  # Long parts of stripes are found first, with fewer nodes.
_EDGE_STEP = 1.5  # times the largest usual step
_ALTERNATION = 4  # rows
_EDGE = 30.0  # A squared misfit of this times its error is an edge of the scene.


def measure(image: Image, *, rows: bool, exact: tuple[float, ...]) -> Stripes:
    """The stripes of each plane. Pixels with one of the `exact` values show none."""
    sizes = [image.array.shape[axis] for axis in image.plan_axes]
    length, width = sizes[-2:][:: -1 if rows else 1]
    lines = np.arange(0, length, -(-length // _MOST_ROWS))
    nodes = len(lines) // _ROWS_PER_NODE + 1
    stack = (image.channels, *sizes[:-2])
    gains = np.ones((*stack, width), np.float32)
    centre = np.zeros(stack)
    offsets = {}
    largest = 0.0
    for index, plane in _planes(image, lines, rows=rows):
        plane[np.isin(plane, exact)] = np.nan
        offsets[index], gains[index], centre[index] = _of_columns(plane, nodes)
        farthest = np.nan_to_num(np.abs(plane - centre[index])).max() + abs(offsets[index]).max()
        by_gain = farthest * np.abs(1 - 1 / gains[index]).max()
        largest = max(largest, float(abs(offsets[index]).max() + by_gain))
    together = np.empty((*stack, max(map(len, offsets.values())), width), np.float32)
    for index, each in offsets.items():
        together[index] = each
    spacing = max(int(lines[-1]), 1) / max(nodes - 1, 1)
    return Stripes(rows, together, gains, centre, np.arange(length) / spacing, exact, largest)


def _planes(
    image: Image, lines: np.ndarray, *, rows: bool
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Some lines of each plane, turned so that stripes are columns."""
    if image.time_axis is not None:
        for time in range(image.array.shape[image.time_axis]):
            for (channel, *rest), plane in _planes(
                image.at(image.time_axis, time), lines, rows=rows
            ):
                yield (channel, time, *rest), plane
        return
    *depth, height, width = image.shape
    sides = [np.arange(height), lines] if rows else [lines, np.arange(width)]
    count = max(_MOST_VALUES // (image.channels * prod(map(len, sides))), 1)
    for first in range(0, depth[0] if depth else 1, count):
        slices = [np.arange(first, min(first + count, size)) for size in depth]
        values = take(image, [*slices, *sides])
        for channel, *within in np.ndindex(values.shape[:-2]):
            plane = values[channel, *within]
            yield (channel, *(first + z for z in within)), plane.T if rows else plane


def _of_columns(plane: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Offsets at one node or at all, gains, and the value that the gains turn about."""
    known = ~np.isnan(np.diff(plane, axis=1))
    width = plane.shape[1]
    if not known.any() or not (unit := float(np.nanstd(plane))):
        return np.zeros((1, width)), np.ones(width), 0.0
    centre = float(np.nanmean(plane))
    values = np.nan_to_num((plane - centre) / unit).astype(np.float32)
    known = known * _smoothness(values)
    added, multiplied = _whole_steps(values, known, -centre / unit)
    offsets = _summed(added)[None]
    gains = np.exp(_summed(multiplied))
    for count in sorted({(nodes - 1) // fewer + 1 for fewer in _NODE_SCALES}):
        rest = (values - between_nodes(offsets, _places(len(values), nodes))) / gains
        if count >= _FEWEST_NODES and (partial := _partial(rest, known, count)) is not None:
            offsets = offsets + gains * between_nodes(partial, _places(nodes, count))
    return unit * offsets, gains, centre


def _smoothness(values: np.ndarray) -> np.ndarray:
    """From 0 to 1, between columns. Differences down a column show the scene, and no stripes."""
    down = ndimage.gaussian_filter(values, 1, order=(1, 0))
    energy = ndimage.gaussian_filter(np.square(down[:, 1:] + down[:, :-1]), 2)
    return 1 / (1 + energy / (_TEXTURE * np.median(energy) + 1e-8))


def _places(count: int, nodes: int) -> np.ndarray:
    """Where evenly spread rows lie among evenly spread nodes."""
    return np.linspace(0, nodes - 1, count, dtype=np.float32)


def _conductance(misfits: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float]:
    """The weight of each step, and the typical misfit."""
    typical = float(np.median(np.abs(misfits[known > 0][::3]))) + 1e-3
    return known / (1 + np.square(misfits / np.float32(_KAPPA * typical))), typical / _QUARTILE


def _whole_steps(
    values: np.ndarray, known: np.ndarray, black: float
) -> tuple[np.ndarray, np.ndarray]:
    """Between neighbouring columns: the step in offset, and that in the logarithm of the gain.

    Each is (parts, columns), as parts of the picture from top to bottom show it.
    """
    steps = np.diff(values, axis=1)
    levels = (values[:, 1:] + values[:, :-1]) / 2
    added, multiplied = _first_guess(steps, levels, known, black)
    for _ in range(_ROUNDS):
        weights, deviation = _conductance(steps - added - multiplied * levels, known)
        total = weights.sum(0) + 1e-6
        mean_level, mean_step = ((weights * each).sum(0) / total for each in (levels, steps))
        contrasts = levels - _band_means(levels, weights)
        spread = (weights * np.square(contrasts)).sum(0) + 1e-6
        slopes = (weights * contrasts * steps).sum(0) / spread
        # A pure gain would have this slope. All columns together tell how much of one they are.
        pure = mean_step / _light(mean_level, black)
        usual = spread * (np.abs(pure) <= _largest_usual(pure))
        purity = np.clip((usual * slopes) @ pure / (usual @ np.square(pure) + 1e-12), 0, 1)
        expected = purity * pure
        surprise = slopes - purity * pure
        errors = _ALIKE_ROWS * deviation**2 / spread
        prior = 2 * max(_variance_of_stripes(surprise, surprise) - np.median(errors) / 2, 0)
        multiplied = (expected + surprise * prior / (prior + errors)).clip(-_STEEPEST, _STEEPEST)
        added = mean_step - multiplied * mean_level
    starts = np.unique(np.arange(_PARTS) * len(steps) // _PARTS)
    misfits = np.add.reduceat(weights * (steps - added - multiplied * levels), starts)
    misfits /= np.add.reduceat(weights, starts) + 1e-6
    misfits -= misfits.mean(0)
    slopes = purity * misfits / _light(mean_level, black)
    striped = ~_is_an_edge(mean_step)
    return (added + misfits - slopes * mean_level) * striped, (multiplied + slopes) * striped


def _band_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the mean of its band. Within one, a partial stripe does not pass for a gain."""
    starts = np.arange(0, len(values), 2 * _ROWS_PER_NODE)
    means = np.add.reduceat(weights * values, starts) / (np.add.reduceat(weights, starts) + 1e-6)
    return means.repeat(2 * _ROWS_PER_NODE, 0)[: len(values)]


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


def _largest_usual(steps: np.ndarray) -> float:
    return 2 * float(np.quantile(np.abs(steps), 0.9))


def _is_an_edge(steps: np.ndarray) -> np.ndarray:
    """A stripe's step is soon undone. A large one that is not is the scene's, such as a frame."""
    window = 2 * round(_WIDEST) + 1
    lowest, highest = (
        ndimage.minimum_filter1d(steps, window),
        ndimage.maximum_filter1d(steps, window),
    )
    undone = np.where(steps > 0, -lowest, highest) > np.abs(steps) / 3
    return (np.abs(steps) > _EDGE_STEP * _largest_usual(steps)) & ~undone


def _variance_of_stripes(steps: np.ndarray, again: np.ndarray) -> float:
    """From two measurements of their steps. A stripe's step up is followed by one down.

    The steps of a scene follow each other the same way, and give less than 0.
    """
    most = _largest_usual(steps)
    before, after = (each.clip(-most, most) for each in (steps[..., :-1], again[..., 1:]))
    return -float(np.mean(before * after)) if before.size else 0.0


def _summed(steps: np.ndarray) -> np.ndarray:
    """The stripes, from (parts, columns) steps: a Wiener filter keeps what the parts agree on."""
    sums = fft.dct(np.pad(np.cumsum(steps, 1), ((0, 0), (1, 0))), norm="ortho")
    frequency = np.linspace(0, np.pi, sums.shape[1], endpoint=False)
    to_steps = np.square(np.sin(frequency / 2))  # Steps have a flatter spectrum to smooth.
    powers = np.square(sums.mean(0)), sums.var(0) / max(len(sums) - 1, 1)
    whole, scene = (ndimage.gaussian_filter1d(p * to_steps, _BAND * len(p) + 1) for p in powers)
    kept = (1 - scene / (whole + 1e-30)).clip(0)
    narrow = 1 - np.exp(-0.5 * np.square(_WIDEST * frequency))
    return fft.idct(sums.mean(0) * kept * narrow, norm="ortho")


def _partial(values: np.ndarray, known: np.ndarray, nodes: int) -> np.ndarray | None:
    """(nodes, columns): the offsets that hold for only part of a column, if there are any."""
    places = _places(len(values), nodes)
    near = tents(places, nodes).T
    steps = np.diff(values, axis=1) * (known > 0)
    means = np.array([np.median(steps[weights > 0.25], 0) for weights in near])
    for _ in range(_ROUNDS // 2):
        weights, deviation = _conductance(steps - between_nodes(means, places), known)
        total = near @ weights + 1e-6
        means = near @ (weights * steps) / total
    # Alternate bands of rows share their stripes, but not their noise.
    even = np.arange(len(values))[:, None] // _ALTERNATION % 2 == 0
    halves = (
        near @ (weights * steps * rows) / (near @ (weights * rows) + 1e-6) for rows in (even, ~even)
    )
    variance = _variance_of_stripes(*halves)
    if variance <= np.median(deviation**2 / total) / 4:
        return None
    errors = _ALIKE_ROWS * deviation**2 / total * np.square(near @ known / total).clip(1)
    offsets = _likeliest_offsets(means, errors, variance)
    return offsets - ndimage.gaussian_filter1d(offsets, _WIDEST_PARTIAL)


def _likeliest_offsets(steps: np.ndarray, errors: np.ndarray, variance: float) -> np.ndarray:
    """Offsets of that variance, whose steps are near those measured. A far one is an edge."""
    weights = 1 / (errors + np.square(np.square(steps) / _EDGE) / (3 * variance))
    for _ in range(_ROUNDS // 2):
        after, before = (np.pad(weights, ((0, 0), pad)) for pad in ((0, 1), (1, 0)))
        pulls = -np.diff(np.pad(weights * steps, ((0, 0), (1, 1))), axis=1)
        bands = np.stack([-before.ravel(), (after + before).ravel() + 1 / variance]).astype(float)
        offsets = linalg.solveh_banded(bands, pulls.ravel()).reshape(pulls.shape)
        weights = 1 / (errors + np.square(np.diff(offsets, axis=1) - steps) / _EDGE)
    return offsets
