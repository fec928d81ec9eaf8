"""Columns that are unlike the others: dead ones, lone deep stripes, and lines of the scene."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

WIDEST_DEAD, _WIDEST_LONE = 16, 3  # columns
_UNRESPONSIVE = 0.15  # A dead column varies by less than this share of what its neighbours do.
_FAR = 3.3  # times the size that four steps in five stay under: four deviations of normal ones
_MISMATCH = 0.3  # between a sharp line's step up and its step down
_BANDS = 16
_EMPTY = 15.0  # A picture whose range is under this times its noise shows no scene.
_FEWEST_ALIKE = 3


def dead_columns(plane: np.ndarray) -> np.ndarray:
    """Runs of columns that vary far less along their length than those on both sides do."""
    last = np.count_nonzero(~np.isnan(plane), 0) - 1
    at = np.round(np.outer([0.005, 0.25, 0.75, 0.995], last)).astype(int)
    least, lower, upper, most = np.take_along_axis(np.sort(plane, 0), at, 0)
    # Both are deviations, if the values are normal. Only the first sees where a table's rule ends.
    own, usual = (most - least) / 5.15, (upper - lower) / 1.35
    dead = np.zeros(len(own), bool)
    for width in range(1, min(WIDEST_DEAD, len(own) - 2) + 1):
        liveliest = sliding_window_view(own[1:-1], width).max(1)
        beside = np.minimum(usual[: -width - 1], usual[width + 1 :])
        for first in np.flatnonzero(liveliest < _UNRESPONSIVE * beside) + 1:
            dead[first : first + width] = True
    return dead


def steps_of_the_scene(
    values: np.ndarray, means: np.ndarray, fitted: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Which of the `means` of the steps are the scene's, and the two steps of each lone stripe.

    A step that is far larger than the others is the scene's, unless it begins a sharp line that
    runs all the way, and is faint beside the picture or like other such lines.
    """
    usual = float(np.quantile(np.abs(means), 0.8))
    far = np.abs(means) > _FAR * usual
    steps = np.diff(values, axis=1)
    lone = [
        (up, down)
        for up, down in _sharp_lines(means, far, usual)
        if _runs_all_the_way(steps[:, up] - steps[:, down], fitted[:, up] - fitted[:, down])
    ]
    ordinary = values[:, 1:][:, ~ndimage.binary_dilation(far, iterations=_WIDEST_LONE)]
    depths = np.array([abs(means[up] - means[down]) / 2 for up, down in lone])
    extent = np.ptp(np.quantile(ordinary, [0.001, 0.999])) if ordinary.size else 0
    deepest = extent / 2
    if len(lone) >= _FEWEST_ALIKE and extent < _EMPTY * np.median(abs(np.diff(values, axis=0))):
        deepest = max(deepest, _FAR * np.median(depths))
    lone = [pair for pair, depth in zip(lone, depths, strict=True) if depth <= deepest]
    far[np.array(lone, int)] = False
    for sign in 1, -1:  # An edge has a flank on each side.
        flank = sign * means > usual / 2
        far |= ndimage.binary_propagation(far & (sign * means > 0), mask=flank)
    return far, lone


def _sharp_lines(means: np.ndarray, far: np.ndarray, usual: float) -> list[tuple[int, int]]:
    """Pairs of steps, of which the second undoes the first. A lens would have blurred them."""
    padded = np.pad(means, 1)
    flanks = np.maximum(np.sign(means) * padded[:-2], np.sign(means) * padded[2:])
    slack = _MISMATCH * np.abs(means) + usual
    sharp = flanks < slack
    pairs: list[tuple[int, int]] = []
    for up in np.flatnonzero(sharp).tolist():
        if pairs and up <= pairs[-1][1]:
            continue
        for down in range(up + 1, min(up + _WIDEST_LONE + 1, len(means))):
            if (far[up] or far[down]) and sharp[down] and abs(means[up] + means[down]) < slack[up]:
                pairs.append((up, down))
                break
    return pairs


def _runs_all_the_way(found: np.ndarray, fitted: np.ndarray) -> bool:
    """Not if there is a band of rows in which the line is plainly absent."""
    shares = np.array([np.median(b) for b in np.array_split(found / (fitted + 1e-12), _BANDS)])
    chance = 4.5 * np.median(np.abs(shares - 1))
    return bool(chance < 2 and not np.any((np.abs(shares) < _MISMATCH) & (1 - shares > chance)))
