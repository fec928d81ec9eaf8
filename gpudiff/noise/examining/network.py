"""The learnt estimate of the noise: a small network over the set of a sample's blocks.

`models/training/estimator.py` is the same network, to train.
"""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from ...backends import Array
from ...models.model import SHIPPED
from ...models.shapes import KNOTS
from .features import Features, tents

# The host takes products a few rows at a time. A large one would start BLAS's threads, which then
# spin on the cores that the kernels need.
_ROWS, _POOLED_ROWS = 16, 128
_PRIOR = 0.1  # A knot or a node with less weight than this tends to zero.


class Reading(NamedTuple):
    """The network's outputs for a sample, and the scale of its features."""

    answers: np.ndarray
    level: np.ndarray  # one number, to add to the curve
    places: np.ndarray
    shares: np.ndarray
    contrast: float
    darkest: float
    brightest: float


class Layers(Protocol):
    """Where the network runs. Arrays are (samples, rows, features)."""

    def dense(self, name: str, x: Array, plus: Array = None, *, relu: bool = False) -> Array:
        """A linear layer, and an addend. If either has one row, that serves every row."""

    def pool(self, x: Array, weights: Array, prior: float = 0, *, softmax: bool = False) -> Array:
        """A weighted mean of the rows of x for each column of `weights`."""

    def mean(self, x: Array) -> Array:
        """The mean row."""

    def join(self, *parts: Array) -> Array:
        """One row of all their values."""


def forward(
    layers: Layers, blocks: Array, knots: Array, at_knots: Array, at_nodes: Array
) -> tuple[Array, Array, Array]:
    """The answers, the level and the places. `at_` arrays weigh each block at each knot or node."""
    dense, pool, join = layers.dense, layers.pool, layers.join
    h = dense("block", blocks, dense("knots", join(knots)))
    for n in range(sum(name.startswith("inner") for name in shipped_weights()) // 2):
        shared = dense(f"context.{n}", join(pool(h, dense(f"attention.{n}", h), softmax=True)))
        h = dense(f"outer.{n}", dense(f"inner.{n}", h, shared, relu=True), h)
    mean = layers.mean(h)
    by_knot = pool(dense("by_knot", h), at_knots, _PRIOR)
    summary = dense("summary", join(mean, by_knot, knots), relu=True)
    by_node = dense("node_context", mean, pool(dense("by_node", h), at_nodes, _PRIOR), relu=True)
    return dense("answer", summary), dense("level", mean), dense("node", by_node)


def read(features: Features, at_nodes: np.ndarray) -> Reading:
    """Run the network on the host."""
    inputs = (features.blocks, features.knots, tents(features.positions, KNOTS), at_nodes)
    answers, level, places = map(np.ravel, forward(_OnHost(), *(x[None] for x in inputs)))
    scale = (features.contrast, features.darkest, features.brightest)
    return Reading(answers, level, places, features.shares, *scale)


@cache
def shipped_weights() -> dict[str, np.ndarray]:
    """The network's weights, by the names of its layers."""
    return dict(np.load(SHIPPED / "noise.npz"))


@cache
def matrix(name: str) -> np.ndarray:
    """A layer as [input, output]. A grey sample has only the first of the inputs."""
    return shipped_weights()[f"{name}.weight"].T.copy()


class _OnHost:
    """The network's `Layers` in NumPy, for one sample at a time."""

    def dense(self, name: str, x: Array, plus: Array = None, *, relu: bool = False) -> Array:
        _, rows, inputs = x.shape
        weights = matrix(name)[:inputs]
        whole = rows // _ROWS * _ROWS
        result = np.empty((1, rows, weights.shape[1]), np.float32)
        if whole:
            runs = result[0, :whole].reshape(-1, _ROWS, weights.shape[1])
            np.matmul(x[0, :whole].reshape(-1, _ROWS, inputs), weights, runs)
        np.matmul(x[0, whole:], weights, result[0, whole:])
        result += shipped_weights()[f"{name}.bias"]
        result = result if plus is None else result + plus
        return np.maximum(result, 0, out=result) if relu else result

    def pool(self, x: Array, weights: Array, prior: float = 0, *, softmax: bool = False) -> Array:
        weights = np.exp(weights[0] - weights[0].max(0)) if softmax else weights[0]
        runs = (slice(n, n + _POOLED_ROWS) for n in range(0, len(weights), _POOLED_ROWS))
        sums = sum(weights[run].T @ x[:, run] for run in runs)
        return sums / (weights.sum(0)[:, None] + np.float32(prior))

    def mean(self, x: Array) -> Array:
        return x.mean(1, keepdims=True)

    def join(self, *parts: Array) -> Array:
        return np.concatenate([part.reshape(1, 1, -1) for part in parts], 2)
