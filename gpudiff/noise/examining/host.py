"""Samples on the host. The native kernels read their pixels if they work, and NumPy if not."""

import numpy as np

from ...backends import Device
from . import Questions, features, launches, network
from .statistics import STATISTICS, describe_blocks, split
from .summary import changing_steps, lower_median, summarise


class HostSamples:
    """`Samples`, each of which is examined when it is asked for."""

    def __init__(
        self,
        device: Device | None,
        planes: np.ndarray,
        groups: launches.Groups,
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
        step = np.array([lower_median(changing_steps(self.values(n)))])
        inputs = (*self._alone(n), self.summary(n), step, self._questions.hot_steps)
        return launches.count_suspects(self._device, *inputs)[0].sum(0)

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

    def _alone(self, n: int) -> tuple[np.ndarray, launches.Groups]:
        groups = launches.Groups.from_buffer_copy(self._groups)
        groups.samples = 1
        return self._planes[self._groups.planes(n).start :], groups

    def _describe(self, n: int) -> np.ndarray:
        if not self._groups.blocks:
            return np.zeros(0, STATISTICS)
        if self._device is None:
            runs = np.split(self.values(n), self._groups.runs)
            return np.concatenate([describe_blocks(split(run)) for run in runs])
        return launches.describe_blocks(self._device, *self._alone(n)).view(STATISTICS).ravel()
