"""Samples on the GPU. Pixels, blocks and the network stay there, and a few numbers come back."""

import weakref
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import cupy
import numpy as np

from ...backends import Array
from ...backends.cuda import replay
from ...backends.cuda.device import GPU
from ...backends.structs import c_type
from ...models.shapes import KNOTS
from . import Questions, network
from .features import PER_BLOCK, PER_CHANNEL, PER_KNOT
from .groups import Groups
from .statistics import STATISTICS, TRANSFORMS
from .summary import SUMMARY, rows_apart

_TEAM, _LANES = 256, 32  # as in `kernels/cuda/team.h` and `network.cu`
_DESCRIBERS = 128  # as in `kernels/statistics.h`


class _Found(NamedTuple):
    """What the kernels leave on the device."""

    statistics: Array
    numbers: Array  # a row for each sample: its summary, its suspects and the network's outputs
    ends: list[int]  # of each of those in a row


class GpuSamples:
    """`Samples` that are all examined at once, with one wait."""

    def __init__(self, planes: Array, groups: Groups, questions: Questions) -> None:
        self._planes = planes
        self._groups = groups
        recording = replay.launched(_examine, (groups, questions), [planes])
        self._statistics, numbers, ends = recording.result
        self._summaries, self._shares, *self._readings = np.split(GPU.download(numbers), ends, 1)
        weakref.finalize(self, recording.release).atexit = False

    def summary(self, n: int) -> np.ndarray:
        """The summary of a sample's blocks."""
        return self._summaries[n].view(SUMMARY).reshape(())

    def suspects(self, n: int) -> np.ndarray:
        """How many pixels of a sample may be faults, of each kind."""
        return np.rint(self._shares[n] * self._groups.rows * _parts_of_a_row(self._groups))

    def reading(self, n: int) -> network.Reading:
        """What the network makes of all the blocks."""
        answers, level, places, shares, scale = (part[n] for part in self._readings)
        contrast, darkest, brightest = scale.tolist()
        summary = self.summary(n)
        layers = self._groups.layers
        low = float(summary["low"][:layers].min())
        extent = float(summary["high"][:layers].max()) - low
        ends = (low + darkest * extent, low + brightest * extent)
        return network.Reading(answers, level, places, shares, contrast * extent, *ends)

    def statistics(self, n: int) -> np.ndarray:
        """The statistics of each of a sample's blocks."""
        return GPU.download(self._statistics[n]).view(STATISTICS).ravel()

    def values(self, n: int) -> np.ndarray:
        """A sample's pixels."""
        planes = self._planes[self._groups.planes(n)]
        return GPU.download(GPU.convert(planes, cupy.empty(planes.shape, np.float64)))


def _examine(groups: Groups, questions: Questions, planes: Array) -> _Found:
    count, blocks = groups.samples, groups.blocks
    statistics = GPU.empty(count, blocks, STATISTICS.itemsize // 4)
    inputs = (planes, groups, GPU.constant("block cosines", TRANSFORMS.copy))
    kernel = f"describe_blocks<{c_type(planes.dtype)}>"
    GPU.launch_blocks(kernel, count * blocks, _DESCRIBERS, *inputs, statistics)
    placements, summaries = GPU.empty(count, blocks, 2), GPU.empty(count, SUMMARY.itemsize // 4)
    outputs = (GPU.empty(count, blocks), placements, summaries)
    GPU.launch_blocks("summarise", count, _TEAM, groups, statistics, *outputs)
    suspects = _OnGpu().mean(_count_suspects(groups, questions, planes, summaries))
    parts = (summaries, suspects, *_read(groups, questions, statistics, placements))
    ends = [*accumulate(part.size // count for part in parts[:-1])]
    return _Found(statistics, _OnGpu().join(*parts).reshape(count, -1), ends)


def _parts_of_a_row(groups: Groups) -> int:
    return -(-int(groups.width) // 64)


def _count_suspects(groups: Groups, questions: Questions, planes: Array, summaries: Array) -> Array:
    """Six counts for each part of each row. `kernels/suspects.h` names them."""
    count, kind = groups.samples, c_type(planes.dtype)
    apart = rows_apart(groups.rows * groups.width)
    rows = -(-groups.height // apart)
    each = groups.runs * groups.layers * rows * (groups.width - 1)
    steps, extremes = (GPU.empty(count, n, dtype=planes.dtype) for n in (each, 3))
    GPU.launch(f"changing_steps<{kind}>", steps.size, planes, groups, apart, rows, steps)
    inputs = (steps, each, questions.hot_steps, summaries, groups.layers)
    GPU.launch_blocks(f"find_extremes<{kind}>", count, _TEAM, *inputs, extremes)
    parts = _parts_of_a_row(groups)
    counts = GPU.empty(count, groups.rows * parts, 6)
    arguments = (planes, groups, parts, extremes, counts)
    GPU.launch(f"count_suspects<{kind}>", counts.size // 6, *arguments, cost=200)
    return counts


def _read(
    groups: Groups, questions: Questions, statistics: Array, placements: Array
) -> tuple[Array, ...]:
    layers = _OnGpu()
    count = groups.samples
    blocks = groups.blocks
    inputs = (groups, statistics, placements)
    scale = GPU.empty(count, 1, 3)
    GPU.launch_blocks("find_scale", count, _TEAM, *inputs, scale)
    widths = (PER_BLOCK + groups.layers * PER_CHANNEL, KNOTS, KNOTS * PER_KNOT)
    features, at_knots, by_knot = (GPU.empty(count, blocks, width) for width in widths)
    outputs = (features, at_knots, by_knot)
    volume = int(questions.kind == "volume" and groups.layers == 3)
    GPU.launch("block_features", count * blocks, *inputs, scale, volume, *outputs)
    knots = GPU.empty(count, KNOTS, PER_KNOT)
    shares = GPU.empty(count, 1, KNOTS)
    GPU.launch("knot_features", count * KNOTS, groups, layers.mean(by_knot), knots, shares)
    nodes = GPU.upload(np.ascontiguousarray(questions.at_nodes[None], np.float32))
    return *network.forward(layers, features, knots, at_knots, nodes), shares, scale


@cache
def _packed() -> tuple[np.ndarray, dict[str, int]]:
    """Each layer's bias and then its matrix, one layer after another, and where each starts."""
    weights = network.shipped_weights()
    names = [name.removesuffix(".bias") for name in weights if name.endswith(".bias")]
    parts = [np.append(weights[f"{name}.bias"], network.matrix(name)) for name in names]
    starts = [0, *accumulate(map(len, parts[:-1]))]
    return np.concatenate(parts), dict(zip(names, starts, strict=True))


class _OnGpu:
    """The network's `Layers`, from `kernels/cuda/network.cu`."""

    def dense(self, name: str, x: Array, plus: Array = None, *, relu: bool = False) -> Array:
        count, rows, inputs = x.shape
        outputs = network.matrix(name).shape[1]
        added = 0 if plus is None else plus.shape[1]
        result = GPU.empty(count, max(rows, added), outputs)
        weights = (GPU.constant("noise", lambda: _packed()[0]), _packed()[1][name])
        operands = (x, rows, x if plus is None else plus, added)
        sizes = (inputs, outputs, int(relu))
        GPU.launch("dense", result.size, *weights, *sizes, *operands, result, cost=inputs)
        return result

    def pool(self, x: Array, weights: Array, prior: float = 0, *, softmax: bool = False) -> Array:
        count, rows, width = x.shape
        sets, _, columns = (0, 0, 1) if weights is None else weights.shape
        result = GPU.empty(count, columns, width)
        options = (
            x if weights is None else weights,
            sets,
            columns,
            np.float32(prior),
            int(softmax),
        )
        blocks = count * columns * -(-width // _LANES)
        GPU.launch_blocks("pool", blocks, _TEAM, x, rows, width, *options, result)
        return result

    def mean(self, x: Array) -> Array:
        return self.pool(x, None)

    def join(self, *parts: Array) -> Array:
        result = parts[0].reshape(len(parts[0]), 1, -1)
        for part in parts[1:]:
            first = result
            widths = (result.shape[2], part.size // len(part))
            result = GPU.empty(len(part), 1, sum(widths))
            GPU.launch("append", result.size, first, part, *widths, result)
        return result
