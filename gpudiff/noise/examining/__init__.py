"""Looking at samples of images for the estimate of their noise, wherever their pixels are."""

from typing import NamedTuple, Protocol

import numpy as np

from .features import Kind
from .network import Reading


class Questions(NamedTuple):
    """All that may be asked of samples. Knowing it beforehand, a GPU answers in one go."""

    at_nodes: np.ndarray  # each block's weight at each node of the map of the noise
    hot_steps: float  # how many typical steps a spike stands above its neighbours
    kind: Kind


class Samples(Protocol):
    """Samples of one shape. On a GPU they share launches, and stay there until asked for."""

    def summary(self, n: int) -> np.ndarray:
        """What `summary.py` defines."""

    def suspects(self, n: int) -> np.ndarray | None:
        """What the kernel `count_suspects` finds, if there are kernels."""

    def reading(self, n: int) -> Reading:
        """What the network makes of all the blocks."""

    def statistics(self, n: int) -> np.ndarray:
        """What `statistics.py` defines, for each block."""

    def values(self, n: int) -> np.ndarray:
        """The pixels, as (layers, y, x)."""
