"""The statistics of a sample, on a device. `statistics.py` defines them."""

from ctypes import Structure, c_int64

import numpy as np

from ...backends import Array, Device
from .statistics import COSINES, SIDE, STATISTICS

_TRANSFORMS = np.stack([COSINES, COSINES.T])


class Groups(Structure):
    """Which planes make each sample. `kernels/sample.h` explains the fields."""

    _fields_ = tuple(
        (name, c_int64)
        for name in ("height", "width", "layers", "layer_step", "run_step", "runs", "samples")
    )

    @property
    def blocks(self) -> int:
        """How many a sample has."""
        return int(self.runs * (self.height // SIDE) * (self.width // SIDE))

    def planes(self, sample: int) -> slice:
        """The planes of one sample."""
        first = sample * self.runs * self.run_step
        count = self.runs * self.layers
        return slice(first, first + count * self.layer_step, self.layer_step)


def describe_blocks(device: Device, planes: Array, groups: Groups) -> Array:
    """The STATISTICS of (planes, y, x) doubles, as (samples, blocks, floats)."""
    found = device.empty(groups.samples, groups.blocks, STATISTICS.itemsize // 4)
    inputs = (planes, groups, device.upload(_TRANSFORMS))
    cost = 3 * SIDE**2 * groups.layers
    device.launch("describe_blocks", groups.samples * groups.blocks, *inputs, found, cost=cost)
    return found


def count_suspects(
    device: Device, planes: Array, groups: Groups, summaries: Array, steps: Array, hot_steps: float
) -> Array:
    """Six counts, as (samples, rows, 6). `kernels/suspects.h` names them."""
    rows = groups.runs * groups.layers * groups.height
    counts = device.empty(groups.samples, rows, 6)
    inputs = (planes, groups, summaries, steps, hot_steps)
    device.launch("count_suspects", groups.samples * rows, *inputs, counts, cost=groups.width // 2)
    return counts
