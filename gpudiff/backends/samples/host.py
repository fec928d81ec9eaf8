"""Samples on the host. The native kernels read their pixels if they work, and NumPy if not."""

import numpy as np

from ..compiled import Device
from ..compiled import statistics as compiled
from ..numpy import features
from ..numpy.statistics import SIDE, STATISTICS, describe_blocks, split
from ..numpy.summary import changing_steps, lower_median, summarise
from . import network


class HostSamples:
    """`Samples`, each of which is examined when it is asked for."""

    def __init__(self, device: Device | None, planes: np.ndarray, groups: compiled.Groups) -> None:
        self._device, self._planes, self._groups = device, planes, groups
        self._found: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def summary(self, n: int) -> np.ndarray:
        """That of the sample's blocks."""
        return self._examined(n)[1]

    def suspects(self, n: int, hot_steps: float) -> np.ndarray | None:
        """The counts, if there are kernels."""
        if self._device is None:
            return None
        step = np.array([lower_median(changing_steps(self.values(n)))])
        inputs = (*self._alone(n), self.summary(n), step, hot_steps)
        return compiled.count_suspects(self._device, *inputs)[0].sum(0)

    def reading(self, n: int, at_nodes: np.ndarray, *, volume: bool) -> network.Reading:
        """What the network makes of all the blocks."""
        found = features.describe(self.statistics(n), self._groups.layers, volume=volume)
        return network.read(found, at_nodes)

    def statistics(self, n: int) -> np.ndarray:
        """Those of each block."""
        return self._examined(n)[0]

    def values(self, n: int) -> np.ndarray:
        """The pixels."""
        return self._planes[self._groups.planes(n)]

    def _alone(self, n: int) -> tuple[np.ndarray, compiled.Groups]:
        groups = compiled.Groups.from_buffer_copy(self._groups)
        groups.samples = 1
        return self._planes[self._groups.planes(n).start :], groups

    def _examined(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        if n not in self._found:
            groups = self._groups
            if not groups.blocks:
                statistics = np.zeros(0, STATISTICS)
            elif self._device is None:
                runs = np.split(self.values(n), groups.runs)
                statistics = np.concatenate([describe_blocks(split(run)) for run in runs])
            else:
                found = compiled.describe_blocks(self._device, *self._alone(n))
                statistics = found.view(STATISTICS).ravel()
            self._found[n] = statistics, summarise(statistics, groups.layers)
        return self._found[n]


def of_blocks(device: Device | None, blocks: np.ndarray) -> HostSamples:
    """One sample, of (layers, blocks, SIDE, SIDE)."""
    planes = np.ascontiguousarray(blocks, float).reshape(len(blocks), -1, SIDE)
    return HostSamples(device, planes, compiled.Groups(*planes.shape[1:], len(planes), 1, 1, 1, 1))
