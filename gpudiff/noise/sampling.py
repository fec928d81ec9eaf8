"""Taking the sample of an image in which its noise is measured, and describing its blocks.

The work on pixels runs where the image is. The values come to the host only if a rule needs them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import gpu
from ..arrays.image import Image
from ..arrays.sampling import runs, take, working_gpu
from ..backends import selection
from ..backends.compiled import Device
from ..backends.compiled import statistics as compiled
from ..backends.numpy.statistics import SIDE, STATISTICS, describe_blocks, split
from ..backends.protocol import Array
from . import suspects
from .suspects import Suspects

Kind = Literal["grey", "colour", "volume"]
_GATHERED = 1 << 23  # the most values, of several images, that a GPU samples in one go


class Sample(NamedTuple):
    """One channel, three colours, or one channel of a volume."""

    shape: tuple[int, ...]  # (layers, y, x). A volume's slices come in runs of three.
    kind: Kind
    statistics: np.ndarray  # of each block, row by row and run by run
    suspects: Suspects
    values: Callable[[], np.ndarray]

    @property
    def layers(self) -> int:
        """How many layers a block has."""
        return 1 if self.shape[0] % 3 else 3

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """An array of the sample's shape as (layers, blocks, SIDE, SIDE)."""
        blocks = split(values).reshape(len(values) // self.layers, self.layers, -1, SIDE, SIDE)
        return np.concatenate(blocks, 1)


class Sampled(NamedTuple):
    """The samples that one image offers. Each is described only if it is asked for."""

    channel: Callable[[int], Sample]
    colour: Callable[[], Sample]


def indices(shape: tuple[int, ...], *, in_phase: bool = True) -> list[np.ndarray]:
    """What to take along each spatial axis. Blocks `in_phase` start on even indices."""
    *depth, height, width = shape
    if in_phase:
        height, width = (side - side % 2 if side > SIDE else side for side in (height, width))
    if not depth:
        count = min(max(18 * 18 * 32 // min(height, width), 18), 64)  # A thin strip gets more.
        return [_blocks_along(side, count) for side in (height, width)]
    rows, columns = _blocks_along(height, 6), _blocks_along(width, 6)
    count = min(-(-1024 * SIDE**2 // (len(rows) * len(columns))), max(depth[0] // 2, 1), 32)
    middles = ((np.arange(count) + 0.5) / count * depth[0]).astype(int)
    slices = (middles.clip(1, depth[0] - 2)[:, None] + [-1, 0, 1]).ravel()
    return [slices if depth[0] > 2 else np.arange(depth[0]), rows, columns]


def _blocks_along(size: int, count: int) -> np.ndarray:
    """Indices that make whole blocks, and reach both ends of the axis."""
    chosen = runs(size, count, 2 * SIDE)
    spare = len(chosen) % SIDE if size > SIDE else 0
    return np.r_[chosen[:-spare], chosen[-SIDE:]] if spare else chosen


def sample_values(image: Image) -> np.ndarray:
    """A sample as (channels, *spatial)."""
    return take(image, indices(image.shape))


def from_values(values: np.ndarray) -> Sampled:
    """What `sample_values` gave, or a mixture of such samples."""
    return next(_Planes(values, selection.cpu_kernels(), volume=values.ndim == 4).images())


def sampled(image: Image) -> Iterator[Sampled]:
    """Each image of a batch, in order. Use each before taking the next."""
    backend, chosen = working_gpu(image), indices(image.shape)
    if backend is None:
        for item in image.items():
            yield from_values(take(item, chosen))
        return
    volume, channels = len(chosen) == 3, np.arange(image.channels)
    most = max(_GATHERED // (len(channels) * len(chosen[-2]) * len(chosen[-1])), 1)
    for row in image.items(keep=0 if volume else 1):
        with gpu.as_cupy(row.array) as array:
            planes, parts = row.planes(array), [chosen]
            if row.batch_axes:
                items, planes = np.arange(len(planes)), planes.swapaxes(0, 1)
                parts = [[items[n : n + most], *chosen] for n in items[::most]]
            for part in parts:
                values = gpu.gather(planes, [channels, *part])
                yield from _Planes(values, backend.kernels(), volume=volume).images()


def describe(blocks: np.ndarray) -> np.ndarray:
    """The STATISTICS of (layers, blocks, SIDE, SIDE) on the host."""
    device, (layers, count) = selection.cpu_kernels(), blocks.shape[:2]
    if device is None:
        return describe_blocks(blocks)
    groups = compiled.Groups(count * SIDE, SIDE, layers, 1, layers)
    return compiled.describe_blocks(device, np.ascontiguousarray(blocks, float), groups, 1)[0]


class _Planes:
    """The sample of a volume, or those of some flat images, as (channels, count, y, x)."""

    def __init__(self, values: Array, device: Device | None, *, volume: bool) -> None:
        self._channels, self._device, self._volume = len(values), device, volume
        self._planes = values.reshape(-1, *values.shape[-2:])
        self._count = len(self._planes) // len(values)
        self._described: dict[Kind, list[tuple[np.ndarray, Suspects]]] = {}

    def images(self) -> Iterator[Sampled]:
        if self._volume:
            yield Sampled(partial(self._sample, "volume"), partial(self._sample, "colour", 0))
            return
        for n in range(self._count):
            yield Sampled(partial(self._channel, n), partial(self._sample, "colour", n))

    @cached_property
    def _on_host(self) -> np.ndarray:
        return self._planes if self._device is None else self._device.download(self._planes)

    def _channel(self, item: int, channel: int) -> Sample:
        return self._sample("grey", channel * self._count + item)

    def _members(self, kind: Kind) -> np.ndarray:
        """The planes of each sample of that kind."""
        planes = np.arange(len(self._planes)).reshape(self._channels, self._count)
        return {"grey": planes.reshape(-1, 1), "colour": planes[:3].T, "volume": planes}[kind]

    def _sample(self, kind: Kind, index: int) -> Sample:
        if kind not in self._described:
            self._described[kind] = self._describe(kind)
        members = self._members(kind)[index]
        shape = (len(members), *self._planes.shape[1:])
        rows = slice(members[0], members[-1] + 1, self._count if kind == "colour" else 1)
        return Sample(shape, kind, *self._described[kind][index], lambda: self._on_host[rows])

    def _describe(self, kind: Kind) -> list[tuple[np.ndarray, Suspects]]:
        members, (height, width) = self._members(kind), self._planes.shape[1:]
        layers = 1 if members.shape[1] % 3 else 3
        if min(height, width) < SIDE:
            return [(np.zeros(0, STATISTICS), Suspects())] * len(members)
        if self._device is None:
            groups = [describe_blocks(split(self._planes[g])) for g in members.reshape(-1, layers)]
            return [(each, Suspects()) for each in np.reshape(groups, (len(members), -1))]
        steps = (self._count, 1) if kind == "colour" else (1, layers)
        layout = compiled.Groups(height, width, layers, *steps)
        found = compiled.describe_blocks(self._device, self._planes, layout, members.size // layers)
        found, limits = found.reshape(len(members), -1), np.empty((members.size, 3))
        for planes, statistics in zip(members, found, strict=True):
            limits[planes] = suspects.limits(statistics, layers)
        counts = compiled.count_suspects(self._device, self._planes, limits)
        pairs = zip(members, found, strict=True)
        return [(each, suspects.screen(each, counts[planes].sum(0))) for planes, each in pairs]
