"""The learnt estimate of the noise: a small network over the set of a sample's blocks.

`scripts/training/estimator.py` is the same network, to train. Products are taken a few rows at a
time: a large one would start BLAS's threads, which then spin on the cores that the kernels need.
"""

from typing import NamedTuple

import numpy as np

from ..weights.shapes import KNOTS, SCALES
from ..weights.stages import load
from .features import Features, tents

_ROWS = 16


class Answer(NamedTuple):
    """The noise in a sample, and how likely each of four things is."""

    spectrum: np.ndarray  # (3, SCALES), relative to the deviation of a pixel
    curve: np.ndarray  # the deviation at each knot, in the sample's units
    places: np.ndarray  # a factor at each node
    noisy: float  # that there is noise worth removing
    unrelated: float  # that the channels or slices show different things
    camera: float
    micrograph: float


def answer(seen: Features, at_nodes: np.ndarray) -> Answer:
    """Run the network. `at_nodes` is each block's weight at each node of the map."""
    knots = seen.knots.reshape(1, -1)
    h = _layer("block", seen.blocks) + _layer("knots", knots)
    for n in range(sum(name.startswith("inner") for name in load("noise")) // 2):
        attention = _layer(f"attention.{n}", h)
        attention = np.exp(attention - attention.max(0))
        shared = _layer(f"context.{n}", _pool(attention, h, 0).reshape(1, -1))
        h += _layer(f"outer.{n}", np.maximum(_layer(f"inner.{n}", h) + shared, 0))
    mean = h.mean(0, keepdims=True)
    by_knot = _pool(tents(seen.positions, KNOTS), _layer("by_knot", h), 0.1).reshape(1, -1)
    summary = np.maximum(_layer("summary", np.hstack([mean, by_knot, knots])), 0)
    bands, curve, flags = np.split(_layer("answer", summary)[0], [3 * SCALES, -4])
    by_node = _pool(at_nodes, _layer("by_node", h), 0.1) + _layer("node_context", mean)
    places = _layer("node", np.maximum(by_node, 0))[:, 0]
    curve = curve + _layer("level", mean)[0]
    return Answer(
        np.exp(bands.clip(-3.5, 3)).reshape(3, SCALES).astype(float),
        np.exp(curve.clip(-20, 20)).astype(float) * seen.contrast,
        np.exp(places.clip(-2, 2)).astype(float),
        *(0.5 + np.tanh(flags / 2) / 2).tolist(),
    )


def _layer(name: str, x: np.ndarray) -> np.ndarray:
    weights = load("noise")
    # A grey sample has no statistics for the second and third channels.
    matrix, count = weights[f"{name}.weight"][:, : x.shape[1]].T.copy(), len(x)
    if count > _ROWS:
        x = np.pad(x, ((0, -count % _ROWS), (0, 0))).reshape(-1, _ROWS, x.shape[1])
    return (x @ matrix).reshape(-1, matrix.shape[1])[:count] + weights[f"{name}.bias"]


def _pool(weights: np.ndarray, x: np.ndarray, doubt: float) -> np.ndarray:
    """A weighted mean of the rows of x for each column of `weights`."""
    return np.einsum("bk,bf->kf", weights, x) / (weights.sum(0)[:, None] + np.float32(doubt))
