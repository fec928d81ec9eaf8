"""The learnt estimate of the noise: a small network over the set of a sample's blocks.

`scripts/training/estimator.py` is the same network, to train. Products are taken a few rows at a
time: a large one would start BLAS's threads, which then spin on the cores that the kernels need.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..weights.shapes import ANSWERS, KNOTS, SCALES
from ..weights.stages import load
from .features import Features, tents

_ROWS = 16


class Answer(NamedTuple):
    """The noise in a sample if it has any, and how likely each of five things is."""

    spectrum: np.ndarray  # (3, SCALES), relative to the deviation of a pixel
    direction: np.ndarray  # of each band
    curve: np.ndarray  # the deviation at each knot, in the sample's units
    doubt: float  # a factor on the curve, for the chance that the sample has no noise
    places: np.ndarray  # a factor at each node
    noisy: float  # that there is noise worth removing
    apart: float  # that the channels or slices are better denoised apart
    camera: float
    micrograph: float
    before_curve: float  # that the noise passed a tone curve, and nothing reduced it


def answer(features: Features, at_nodes: np.ndarray) -> Answer:
    """Run the network. `at_nodes` is each block's weight at each node of the map."""
    knots = features.knots.reshape(1, -1)
    h = _layer("block", features.blocks) + _layer("knots", knots)
    for n in range(sum(name.startswith("inner") for name in load("noise")) // 2):
        attention = _layer(f"attention.{n}", h)
        attention = np.exp(attention - attention.max(0))
        shared = _layer(f"context.{n}", _pool(attention, h, 0).reshape(1, -1))
        h += _layer(f"outer.{n}", np.maximum(_layer(f"inner.{n}", h) + shared, 0))
    mean = h.mean(0, keepdims=True)
    by_knot = _pool(tents(features.positions, KNOTS), _layer("by_knot", h), 0.1).reshape(1, -1)
    summary = np.maximum(_layer("summary", np.hstack([mean, by_knot, knots])), 0)
    ends = np.cumsum([*ANSWERS.values()])
    y = dict(zip(ANSWERS, np.split(_layer("answer", summary)[0], ends[:-1]), strict=True))
    by_node = _pool(at_nodes, _layer("by_node", h), 0.1) + _layer("node_context", mean)
    places = _layer("node", np.maximum(by_node, 0))[:, 0]
    curve = y["curve"] + _layer("level", mean)[0]
    return Answer(
        np.exp(y["bands"].clip(-3.5, 3)).reshape(3, SCALES).astype(float),
        y["direction"].clip(-4, 4).astype(float),
        np.exp(curve.clip(-20, 20)).astype(float) * features.contrast,
        float(np.exp(y["doubt"].clip(-20, 0))[0]),
        np.exp(places.clip(-2.5, 2)).astype(float),
        *(0.5 + np.tanh(y["flags"] / 2) / 2).tolist(),
    )


@cache
def _matrix(name: str, inputs: int) -> np.ndarray:
    """A grey sample has no features for the second and third channels."""
    return load("noise")[f"{name}.weight"][:, :inputs].T.copy()


def _layer(name: str, x: np.ndarray) -> np.ndarray:
    matrix, whole = _matrix(name, x.shape[1]), len(x) // _ROWS * _ROWS
    result = np.empty((len(x), matrix.shape[1]), np.float32)
    if whole:
        runs = result[:whole].reshape(-1, _ROWS, matrix.shape[1])
        np.matmul(x[:whole].reshape(-1, _ROWS, x.shape[1]), matrix, runs)
    np.matmul(x[whole:], matrix, result[whole:])
    result += load("noise")[f"{name}.bias"]
    return result


def _pool(weights: np.ndarray, x: np.ndarray, prior: float) -> np.ndarray:
    """A weighted mean of the rows of x for each column of `weights`."""
    sums = sum(weights[n : n + 128].T @ x[n : n + 128] for n in range(0, len(x), 128))
    return sums / (weights.sum(0)[:, None] + np.float32(prior))
