"""Samples on the host. The native kernels read their pixels if they work, and NumPy if not."""

import numpy as np

from ...backends import Device
from . import Questions, features, network
from .groups import Groups
from .statistics import STATISTICS, TRANSFORMS, describe_blocks, split
from .summary import changing_steps, lower_median, summarise


class HostSamples:
    """`Samples`, each of which is examined when it is asked for."""

    def __init__(
        self,
        device: Device | None,
        planes: np.ndarray,
        groups: Groups,
        questions: Questions,
    ) -> None:
        self._device = device
        self._planes = planes
        self._groups = groups
        self._questions = questions
        self._statistics: dict[int, np.ndarray] = {}
        self._summaries: dict[int, np.ndarray] = {}

    def summary(self, n: int) -> np.ndarray:
        """The summary of a sample's blocks."""
        if n not in self._summaries:
            self._summaries[n] = summarise(self.statistics(n), self._groups.layers)
        return self._summaries[n]

    def suspects(self, n: int) -> np.ndarray | None:
        """How many pixels of a sample may be faults, of each kind. Only the kernels count them."""
        if self._device is None:
            return None
        planes, groups = self._alone(n)
        low, high = (self.summary(n)[end][: groups.layers] for end in ("low", "high"))
        spike = self._questions.hot_steps * lower_median(changing_steps(self.values(n)))
        counts = self._device.empty(groups.rows, 6)
        inputs = (planes, groups, np.array([low.min(), high.max(), spike]))
        self._device.launch("count_suspects", groups.rows, *inputs, counts, cost=groups.width // 2)
        return counts.sum(0)

    def reading(self, n: int) -> network.Reading:
        """What the network makes of all the blocks."""
        at_nodes, _, kind = self._questions
        found = features.describe(self.statistics(n), self._groups.layers, kind)
        return network.read(found, at_nodes)

    def statistics(self, n: int) -> np.ndarray:
        """The statistics of each of a sample's blocks."""
        if n not in self._statistics:
            self._statistics[n] = self._describe(n)
        return self._statistics[n]

    def values(self, n: int) -> np.ndarray:
        """A sample's pixels."""
        return self._planes[self._groups.planes(n)]

    def _alone(self, n: int) -> tuple[np.ndarray, Groups]:
        groups = Groups.from_buffer_copy(self._groups)
        groups.samples = 1
        return self._planes[self._groups.planes(n).start :], groups

    def _describe(self, n: int) -> np.ndarray:
        if not self._groups.blocks:
            return np.zeros(0, STATISTICS)
        if self._device is None:
            runs = np.split(self.values(n), self._groups.runs)
            return np.concatenate([describe_blocks(split(run)) for run in runs])
        planes, groups = self._alone(n)
        found = self._device.empty(groups.blocks, dtype=STATISTICS)
        inputs = (planes, groups, TRANSFORMS)
        self._device.launch("describe_blocks", len(found), *inputs, found, cost=768 * groups.layers)
        return found
