"""Taking the sample of an image in which its noise is measured, and describing its blocks.

The work on pixels runs where the image is. The values come to the host only if a rule needs them.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..arrays import gpu
from ..arrays.image import Image
from ..arrays.sampling import runs, take
from ..backends import Array, Backend, work_type
from .examining import Questions, Samples
from .examining.choosing import checked_backend, examine
from .examining.features import Kind
from .examining.groups import Groups
from .examining.statistics import SIDE, split
from .nodes import nodes_of_all
from .suspects import SUSPECT_STEPS

# A flat image is sampled in so many runs along each axis. More would hardly improve the estimate.
_RUNS, _MOST_RUNS, _RUN_LENGTH = 18, 64, 2 * SIDE
_FEWEST_RUNS, _MOST_OF_A_SIDE = 12, 0.75  # In a small image, the estimate would cost too much.
_BLOCKS_OF_A_VOLUME, _RUNS_IN_A_SLICE, _MOST_RUNS_OF_SLICES = 1024, 6, 32
_GATHERED = 1 << 23  # the most values, of several images, that a GPU samples in one go


class Sample(NamedTuple):
    """One channel, three colours, or one channel of a volume."""

    shape: tuple[int, ...]  # (layers, y, x). A volume's slices come in runs of three.
    kind: Kind
    among: Samples
    number: int

    @property
    def layers(self) -> int:
        """How many layers a block has."""
        return 1 if self.shape[0] % 3 else 3

    @property
    def extent(self) -> tuple[int, int, int]:
        """Its runs of layers, its height and its width."""
        return self.shape[0] // self.layers, self.shape[1], self.shape[2]

    @property
    def summary(self) -> np.ndarray:
        """What the rules need to know of all its blocks."""
        return self.among.summary(self.number)

    def blocks(self, values: np.ndarray) -> np.ndarray:
        """An array of the sample's shape as (layers, blocks, SIDE, SIDE)."""
        blocks = split(values).reshape(len(values) // self.layers, self.layers, -1, SIDE, SIDE)
        return np.concatenate(blocks, 1)


class Sampled(NamedTuple):
    """The samples that one image offers. Each is described only if it is asked for."""

    channel: Callable[[int], Sample]
    colour: Callable[[], Sample]
    mosaic: Callable[[], Sample]  # its one channel, if that is a mosaic without its colours


def indices(shape: tuple[int, ...], *, in_phase: bool = True) -> list[np.ndarray]:
    """What to take along each spatial axis. Blocks `in_phase` start on even indices."""
    *depth, height, width = shape
    if in_phase:
        height, width = (side - side % 2 if side > SIDE else side for side in (height, width))
    if not depth:
        by_size = round(_MOST_OF_A_SIDE * sqrt(height * width) / _RUN_LENGTH)
        square = min(max(by_size, _FEWEST_RUNS), _RUNS)
        for_a_strip = square**2 * _RUN_LENGTH // min(height, width)  # as large as a square's
        count = min(max(for_a_strip, square), _MOST_RUNS)
        return [_blocks_along(side, count) for side in (height, width)]
    rows, columns = (_blocks_along(side, _RUNS_IN_A_SLICE) for side in (height, width))
    wanted = -(-_BLOCKS_OF_A_VOLUME * SIDE**2 // (len(rows) * len(columns)))
    count = min(wanted, max(depth[0] // 2, 1), _MOST_RUNS_OF_SLICES)
    middles = ((np.arange(count) + 0.5) / count * depth[0]).astype(int)
    slices = (middles.clip(1, depth[0] - 2)[:, None] + [-1, 0, 1]).ravel()
    return [slices if depth[0] > 2 else np.arange(depth[0]), rows, columns]


def _blocks_along(size: int, count: int) -> np.ndarray:
    """Indices that make whole blocks, and reach both ends of the axis."""
    chosen = runs(size, count, _RUN_LENGTH)
    spare = len(chosen) % SIDE if size > SIDE else 0
    return np.r_[chosen[:-spare], chosen[-SIDE:]] if spare else chosen


def sample_values(image: Image) -> np.ndarray:
    """A sample as (channels, *spatial)."""
    return take(image, indices(image.shape))


def from_values(values: np.ndarray) -> Sampled:
    """What `sample_values` gave, or a mixture of such samples."""
    return next(_images(values, checked_backend("native"), volume=values.ndim == 4))


def sampled(image: Image) -> Iterator[Sampled]:
    """Each image of a batch, in order. Use each before taking the next."""
    device = gpu.device_of(image)
    backend = (
        None if device is None else checked_backend("cuda", device, work_type(image.dtype).type)
    )
    chosen = indices(image.shape)
    if backend is None or min(image.shape[-2:]) < SIDE:
        for item in image.items():
            yield from_values(take(item, chosen))
        return
    volume = len(chosen) == 3
    channels = np.arange(image.channels)
    most = max(_GATHERED // (len(channels) * len(chosen[-2]) * len(chosen[-1])), 1)
    for row in image.items(keep=0 if volume else 1):
        with gpu.as_cupy(row.array) as array:
            planes = row.planes(array)
            parts = [chosen]
            if row.batch_axes:
                items = np.arange(len(planes))
                planes = planes.swapaxes(0, 1)
                parts = [[items[n : n + most], *chosen] for n in items[::most]]
            for part in parts:
                values = gpu.gather(planes, [channels, *part])
                yield from _images(values, backend, volume=volume)


def describe(blocks: np.ndarray) -> np.ndarray:
    """The STATISTICS of (layers, blocks, SIDE, SIDE) on the host."""
    planes = np.ascontiguousarray(blocks, float).reshape(len(blocks), -1, SIDE)
    groups = Groups(*planes.shape[1:], len(planes), 1, 1, 1, 1)
    return examine(
        checked_backend("native"), planes, groups, _questions(groups, "grey")
    ).statistics(0)


def _questions(groups: Groups, kind: Kind) -> Questions:
    nodes = nodes_of_all(groups.runs, groups.height, groups.width)
    return Questions(nodes.weights, SUSPECT_STEPS, kind)


def _images(values: Array, backend: Backend | None, *, volume: bool) -> Iterator[Sampled]:
    """From the sample of a volume, or those of some flat images, as (channels, count, y, x)."""
    planes = values.reshape(-1, *values.shape[-2:])
    sides = planes.shape[1:]
    count = len(planes) // len(values)
    layers = 1 if count % 3 else 3
    groups = {
        "grey": Groups(*sides, 1, 1, 1, 1, len(planes)),
        "mosaic": Groups(*sides, 1, 1, 1, 1, len(planes)),
        "colour": Groups(*sides, 3, count, 1, 1, count),
        "volume": Groups(*sides, layers, 1, layers, count // layers, len(values)),
    }
    examined = cache(
        lambda kind: examine(backend, planes, groups[kind], _questions(groups[kind], kind))
    )

    def sample(kind: Kind, first: int, channel: int = 0) -> Sample:
        shape = (groups[kind].runs * groups[kind].layers, *sides)
        return Sample(shape, kind, examined(kind), first + channel * (1 if volume else count))

    for n in range(1 if volume else count):
        kinds: tuple[Kind, ...] = ("volume" if volume else "grey", "colour", "mosaic")
        yield Sampled(*(partial(sample, kind, n) for kind in kinds))
