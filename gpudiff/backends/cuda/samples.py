"""Samples on the GPU. Pixels, blocks and the network stay there, and a few numbers come back."""

from functools import cache, cached_property
from itertools import accumulate

import cupy
import numpy as np

from ...weights.shapes import KNOTS
from ...weights.stages import load
from ..compiled import statistics as compiled
from ..numpy.features import PER_BLOCK, PER_CHANNEL, PER_KNOT
from ..numpy.statistics import STATISTICS
from ..numpy.summary import SUMMARY
from ..protocol import Array
from ..samples import network
from .device import GPU, convert, launch_blocks

_TEAM, _LANES = 256, 32  # as in `kernels/cuda/team.h` and `network.cu`


class GpuSamples:
    """`Samples` that are all examined together, when the first is asked for."""

    def __init__(self, planes: Array, groups: compiled.Groups) -> None:
        self._planes = planes
        self._groups = groups
        count = groups.samples
        self._statistics = compiled.describe_blocks(GPU, planes, groups)
        self._summaries = GPU.empty(count, SUMMARY.itemsize // 4)
        self._steps = GPU.empty(count, dtype="f8")
        inputs = (planes, groups, self._statistics)
        launch_blocks("summarise", count, _TEAM, *inputs, self._summaries, self._steps)
        self._counts: np.ndarray | None = None
        self._readings: list[np.ndarray] = []

    @cached_property
    def _summaries_on_host(self) -> np.ndarray:
        return GPU.download(self._summaries).view(SUMMARY)

    def summary(self, n: int) -> np.ndarray:
        """That of the sample's blocks."""
        return self._summaries_on_host[n].reshape(())

    def suspects(self, n: int, hot_steps: float) -> np.ndarray:
        """The counts."""
        if self._counts is None:
            inputs = (self._planes, self._groups, self._summaries, self._steps, hot_steps)
            rows = compiled.count_suspects(GPU, *inputs)
            self._counts = np.rint(GPU.download(_OnGpu().mean(rows)) * rows.shape[1])
        return self._counts[n, 0]

    def reading(self, n: int, at_nodes: np.ndarray, *, volume: bool) -> network.Reading:
        """What the network makes of all the blocks."""
        self._readings = self._readings or self._read(at_nodes, volume)
        answers, level, places, shares, scale = (part[n] for part in self._readings)
        contrast, darkest, brightest = scale.tolist()
        summary = self.summary(n)
        layers = self._groups.layers
        low = float(summary["low"][:layers].min())
        extent = float(summary["high"][:layers].max()) - low
        ends = (low + darkest * extent, low + brightest * extent)
        return network.Reading(answers, level, places, shares, contrast * extent, *ends)

    def statistics(self, n: int) -> np.ndarray:
        """Those of each block."""
        return GPU.download(self._statistics[n]).view(STATISTICS).ravel()

    def values(self, n: int) -> np.ndarray:
        """The pixels."""
        planes = self._planes[self._groups.planes(n)]
        return GPU.download(convert(planes, cupy.empty(planes.shape, planes.dtype)))

    def _read(self, at_nodes: np.ndarray, volume: bool) -> list[np.ndarray]:
        groups = self._groups
        layers = _OnGpu()
        count, blocks = groups.samples, groups.blocks
        inputs = (groups, self._statistics, self._summaries)
        scale = GPU.empty(count, 1, 3)
        launch_blocks("find_scale", count, _TEAM, *inputs, scale)
        widths = (PER_BLOCK + groups.layers * PER_CHANNEL, KNOTS, KNOTS * PER_KNOT)
        features, at_knots, by_knot = (GPU.empty(count, blocks, width) for width in widths)
        outputs = (features, at_knots, by_knot)
        GPU.launch("block_features", count * blocks, *inputs, scale, int(volume), *outputs)
        knots = GPU.empty(count, KNOTS, PER_KNOT)
        shares = GPU.empty(count, 1, KNOTS)
        GPU.launch("knot_features", count * KNOTS, groups, layers.mean(by_knot), knots, shares)
        nodes = GPU.upload(np.ascontiguousarray(at_nodes[None], np.float32))
        parts = (*network.forward(layers, features, knots, at_knots, nodes), shares, scale)
        ends = [*accumulate(part.size // count for part in parts[:-1])]
        return np.split(GPU.download(layers.join(*parts))[:, 0], ends, 1)


@cache
def _packed() -> tuple[np.ndarray, dict[str, int]]:
    """Each layer's bias and then its matrix, one layer after another, and where each starts."""
    weights = load("noise")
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
        weights = (GPU.weights("noise", lambda _: _packed()[0]), _packed()[1][name])
        operands = (x, rows, x if plus is None else plus, added)
        sizes = (inputs, outputs, int(relu))
        GPU.launch("dense", result.size, *weights, *sizes, *operands, result, cost=inputs)
        return result

    def pool(self, x: Array, weights: Array, prior: float = 0, *, softmax: bool = False) -> Array:
        count, rows, width = x.shape
        sets, _, columns = (0, 0, 1) if weights is None else weights.shape
        result = GPU.empty(count, columns, width)
        options = (x if weights is None else weights, sets, columns, float(prior), int(softmax))
        blocks = count * columns * -(-width // _LANES)
        launch_blocks("pool", blocks, _TEAM, x, rows, width, *options, result)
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
