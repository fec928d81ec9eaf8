"""The statistics of a sample, on a device. `numpy/statistics.py` defines them."""

from ctypes import Structure, c_int64

import numpy as np

from ..numpy.statistics import COSINES, SIDE, STATISTICS
from ..protocol import Array
from . import Device

_TRANSFORMS = np.stack([COSINES, COSINES.T])


class Groups(Structure):
    """Which planes of a sample are described together."""

    _fields_ = tuple(
        (name, c_int64) for name in ("height", "width", "layers", "layer_step", "group_step")
    )


def describe_blocks(device: Device, planes: Array, groups: Groups, count: int) -> np.ndarray:
    """The STATISTICS of `count` groups of (planes, y, x) doubles, as (groups, blocks)."""
    blocks = count * (groups.height // SIDE) * (groups.width // SIDE)
    found = device.empty(blocks, STATISTICS.itemsize // 4)
    inputs = (planes, groups, device.upload(_TRANSFORMS))
    device.launch("describe_blocks", blocks, *inputs, found, cost=3 * SIDE**2 * groups.layers)
    return device.download(found).view(STATISTICS).reshape(count, -1)


def count_suspects(device: Device, planes: Array, limits: np.ndarray) -> np.ndarray:
    """Five counts for each plane that `limits` has a row for. `kernels/statistics.h` names them."""
    _, height, width = planes.shape
    counts = device.empty(len(limits), height, 5)
    inputs = (planes, height, width, device.upload(limits))
    device.launch("count_suspects", len(limits) * height, *inputs, counts, cost=width // 2)
    return device.download(counts).sum(1)
