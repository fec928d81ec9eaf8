"""Telling which kinds of faulty pixels a sample has: padding, specks and hot pixels."""

from dataclasses import replace
from math import comb, inf, nan

import numpy as np

from ..backends.numpy.repair import count_near, find_padding, find_specks, find_spikes, neighbours
from ..backends.plans import Faults

_MISSED = 3e-4  # The share of specks that may pass for part of the picture.
_FEWEST = 8


def detect(values: np.ndarray, *, volume: bool) -> Faults:
    """The faults in a (layers, y, x) sample."""
    faults = Faults(padding=_padding(values, together=not volume))
    inside = np.where(find_padding(values, faults), nan, values) if faults.padding else values
    faults = _with_specks(faults, _without(values, faults))
    if not faults.speck_share:
        return replace(faults, hot_height=_hot_height(inside))
    # An area with specks on it is part of the picture: they must be filled from it.
    specks = count_near(find_specks(values, faults), 1) > 0
    kept = (
        pair for pair in faults.padding if specks[values == pair[0]].mean() < faults.speck_share
    )
    return replace(faults, padding=tuple(kept))


def _without(values: np.ndarray, faults: Faults) -> np.ndarray:
    """Without padding that lies far outside the picture's values, which would hide its specks."""
    if not faults.padding:
        return values
    rest = values[~np.isin(values, [value for value, _ in faults.padding])]
    if not len(rest):
        return values
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    foreign = [
        v for v, line in faults.padding if line == 1 and max(low - v, v - high) > (high - low) / 4
    ]
    return np.where(np.isin(values, foreign), nan, values)


def _padding(values: np.ndarray, together: bool) -> tuple[tuple[float, int], ...]:
    """Values that fill solid areas. A ground of zero photons is not: it is strewn with counts."""
    line, found = Faults.LONGEST_LINE, []
    lines = [_constant_lines(v, line, together) for v in (values, values.swapaxes(1, 2))]
    candidates, counts = np.unique(np.concatenate(lines), return_counts=True)
    for index in np.argsort(-counts, kind="stable")[: Faults.MOST_PADDINGS]:
        if counts[index] < 2:
            break
        equal = values == candidates[index]
        solid = _in_constant_lines(equal, line) | _in_constant_lines(
            equal.swapaxes(1, 2), line
        ).swapaxes(1, 2)
        rim = ~equal & (count_near(solid, 1) > 0)
        others, steps = count_near(~equal, 1)[rim], np.abs(values[rim] - candidates[index])
        # JPEG leaves flat patches of many values, each a level or two from what surrounds it.
        stands_out = counts[index] > counts.sum() / 2 or _is_rough(steps[steps > 0])
        if others.size and others.mean() >= 3.3 and stands_out:
            # Where the picture never has the value, even a lone pixel of it is padding.
            strays = np.count_nonzero(equal & (count_near(equal, 1) < 2))
            found.append((float(candidates[index]), line if strays > others.size / 100 else 1))
    return tuple(found)


def _parts(values: np.ndarray, length: int) -> np.ndarray:
    whole = values.shape[2] // length
    return values[..., : whole * length].reshape(*values.shape[:2], whole, length)


def _constant_lines(values: np.ndarray, length: int, together: bool) -> np.ndarray:
    """The value of each aligned part of a row that is constant: in all layers, if `together`."""
    parts = _parts(values, length)
    likely = (parts[..., 0] == parts[..., -1]) & (parts[..., 0] == parts[..., length // 2])
    parts = parts[:, likely.all(0)] if together else parts[likely][None]
    return parts[:, (parts == parts[..., :1]).all((0, 2)), 0].ravel()


def _in_constant_lines(marked: np.ndarray, length: int) -> np.ndarray:
    whole = _parts(marked, length).all(3).repeat(length, 2)
    return np.pad(whole, ((0, 0), (0, 0), (0, marked.shape[2] % length)))


def _is_rough(steps: np.ndarray) -> bool:
    return bool(
        steps.size and (np.median(steps) > 3.5 * steps.min() or np.ptp(steps) < steps.min())
    )


def _hot_height(values: np.ndarray) -> float:
    """How far above its neighbours a hot pixel must be, if the sample has them."""
    steps = np.abs(np.diff(values[:, ::4], axis=2))
    steps = steps[steps > 0]
    if steps.size < 100:
        return inf
    # Where photons are few, the typical step is one photon, and a single count is no fault.
    height = 6.5 * float(np.median(steps))
    spikes = find_spikes(values, height)
    hot = spikes.hot
    # Stars and glints are spikes too, but they light up their neighbours.
    alone = (
        hot.sum() >= max(3, 0.6 * len(hot)) and np.median(spikes.skirts / spikes.heights) < 0.025
    )
    return height if alone else inf


def _with_specks(faults: Faults, values: np.ndarray) -> Faults:
    """Specks have the sample's lowest value, its highest, both or neither."""
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if not high > low:
        return faults
    pepper, salt = _density(values, low, high), _density(values, high, low)
    densest = max(pepper, salt)
    if not densest:
        return faults
    # One kind can hardly be seen against a picture of nearly its own value; the other vouches.
    has_pepper = pepper or _lone(values == low).sum() > densest * values.size / 20
    has_salt = salt or _lone(values == high).sum() > densest * values.size / 20
    chances = [comb(24, n) * densest**n * (1 - densest) ** (24 - n) for n in range(25)]
    lengths = range(3, Faults.LONGEST_LINE)
    lines = (n for n in lengths if 4 * n * densest ** (n - 1) < _MISSED)
    return replace(
        faults,
        pepper=low if has_pepper else nan,
        salt=high if has_salt else nan,
        least_alike=next((n for n in range(2, 24) if sum(chances[n:]) < _MISSED), 24),
        least_line=next(lines, Faults.LONGEST_LINE),
        speck_share=pepper + salt,
    )


def _lone(marked: np.ndarray) -> np.ndarray:
    return marked & (count_near(marked, 1) == 0)


def _density(values: np.ndarray, extreme: float, opposite: float) -> float:
    """The share of pixels that a speck of this value replaced, or 0 if that is not the cause."""
    marked = values == extreme
    if np.count_nonzero(marked) < _FEWEST:
        return 0.0
    distance = ((values - extreme) / (opposite - extreme)).astype(np.float32)
    # Where the surroundings are far from the extreme, a pixel of that value is out of place.
    far = count_near(distance > 0.4, 2) >= 13
    strays = np.count_nonzero(marked & far)
    # The tail of clipped Gaussian noise has nearly extreme values too. Specks do not.
    nearly = np.count_nonzero(far & (distance > 0) & (distance < 0.15))
    if strays < _FEWEST or strays < 2 * nearly:
        return 0.0
    # Text is out of place too, but its pixels touch. Specks touch only by chance.
    density, lone = strays / np.count_nonzero(far), _lone(marked) & far
    if np.count_nonzero(lone) < max(float(0.3 * strays * (1 - density) ** 8), _FEWEST):
        return 0.0
    # A saturated star lights up its nearest neighbours more than its diagonal ones.
    at = neighbours(np.nan_to_num(distance, nan=1), 1)
    skirts = sum((-1) ** (n % 2) * at(n // 3 - 1, n % 3 - 1)[lone] for n in range(9) if n != 4) / 4
    return float(density) if np.median(skirts) < 0.04 else 0.0
