"""Stripes that cover part of their columns. They are known at nodes, evenly spread along those."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...operations.stripes import between_nodes
from ..examining.features import tents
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

_WIDEST, _WIDEST_SHADOW = 4.0, 7.0  # What a blur of so many pixels keeps is taken for the scene.
_ALTERNATION = 4  # rows
_EDGE = 30.0  # A squared misfit of this times its error is an edge of the scene.
_DEEPEST_SHADOW = 1.5  # times the largest usual step
_SHADOWS = 0.4, 1.6  # the frequencies at which they are looked for, in radians a pixel
# Correlations between nodes: of all the steps, of their changes along a column, and that at which
# a frequency is removed whole. Then the least share of the power that the changes have.
_LASTING, _CHANGES_LASTING, _SURE, _CHANGING = 0.45, 0.13, 0.7, 0.35


def node_places(count: int, nodes: int) -> np.ndarray:
    """Where evenly spread rows lie among evenly spread nodes."""
    return np.linspace(0, nodes - 1, count, dtype=np.float32)


class _Means(NamedTuple):
    """The robust mean of the steps near each node."""

    steps: np.ndarray  # (nodes, columns)
    near: np.ndarray  # (nodes, rows): each row's share in a node
    each: np.ndarray  # (rows, columns): the steps themselves
    weights: np.ndarray  # of each
    deviation: float  # of each about the mean


def _means(values: np.ndarray, known: np.ndarray, nodes: int) -> _Means:
    places = node_places(len(values), nodes)
    near = tents(places, nodes).T
    steps = np.diff(values, axis=1) * (known > 0)
    means = np.array([np.median(steps[weights > 0.25], 0) for weights in near])
    for _ in range(ROUNDS // 2):
        weights, deviation = conductance(steps - between_nodes(means, places), known)
        means = near @ (weights * steps) / (near @ weights + 1e-6)
    return _Means(means, near, steps, weights, deviation)


def offsets(values: np.ndarray, known: np.ndarray, nodes: int) -> np.ndarray | None:
    """(nodes, columns): the offsets that hold for only part of a column, if there are any."""
    means, near, steps, weights, deviation = _means(values, known, nodes)
    total = near @ weights + 1e-6
    # Alternate bands of rows share their stripes, but not their noise.
    even = np.arange(len(values))[:, None] // _ALTERNATION % 2 == 0
    halves = (
        near @ (weights * steps * rows) / (near @ (weights * rows) + 1e-6) for rows in (even, ~even)
    )
    variance = variance_of_stripes(*halves)
    if variance <= np.median(deviation**2 / total) / 4:
        return None
    errors = ALIKE_ROWS * deviation**2 / total * np.square(near @ known / total).clip(1)
    edges = np.square(np.square(means) / _EDGE) / (3 * variance)
    for _ in range(ROUNDS // 2):
        found = likeliest(means, errors + edges, variance)
        edges = np.square(np.diff(found, axis=1) - means) / _EDGE
    return found - ndimage.gaussian_filter1d(found, _WIDEST)


def shadows(logarithms: np.ndarray, known: np.ndarray, nodes: int) -> np.ndarray | None:
    """(nodes, columns): the logarithms of shadows, if there are any.

    Shadows start at many places and then last. So nodes that share no row have much in common, and
    some of that is not common to the whole column, as it is in planks or along a tube.
    """
    means = _means(logarithms, known, nodes).steps
    edges = np.abs(means) > _DEEPEST_SHADOW * largest_usual(means)
    sums, frequency = spectra_of_sums(np.where(edges, 0, means))
    fine = (frequency > _SHADOWS[0]) & (frequency < _SHADOWS[1])
    steps = (sums * np.sin(frequency / 2))[:, fine]
    changes = steps - steps.mean(0)
    power, changing = np.square(steps).sum(), np.square(changes).sum()
    lasts = np.vdot(steps[2:], steps[:-2]) > _LASTING * power * (1 - 2 / nodes)
    changes_last = np.vdot(changes[2:], changes[:-2]) > _CHANGES_LASTING * changing
    if not (lasts and changes_last and changing > _CHANGING * power):
        return None
    shared = smoothed((sums[2:] * sums[:-2]).mean(0), frequency)
    kept = (shared / smoothed(np.square(sums).mean(0), frequency) / _SURE).clip(0, 1)
    return fft.idct(sums * kept * narrower_than(_WIDEST_SHADOW, frequency), norm="ortho")
