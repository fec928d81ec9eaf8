"""Looking at samples of images for the estimate of their noise, wherever their pixels are."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..compiled.statistics import Groups
from ..protocol import Array
from .network import Reading


class Samples(Protocol):
    """Samples of one shape. On a GPU they share launches, and stay there until asked for."""

    def summary(self, n: int) -> np.ndarray:
        """What `numpy/summary.py` defines."""

    def suspects(self, n: int, hot_steps: float) -> np.ndarray | None:
        """What the kernel `count_suspects` finds, if there are kernels."""

    def reading(self, n: int, at_nodes: np.ndarray, *, volume: bool) -> Reading:
        """What the network makes of all the blocks. `at_nodes` must be the same for all samples."""

    def statistics(self, n: int) -> np.ndarray:
        """What `numpy/statistics.py` defines, for each block."""

    def values(self, n: int) -> np.ndarray:
        """The pixels, as (layers, y, x)."""


Examine = Callable[[Array, Groups], Samples]  # from (planes, y, x) doubles
