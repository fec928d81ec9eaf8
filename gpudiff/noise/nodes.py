"""The nodes of the map of the noise, and how much each block of a sample counts at each."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ..models.shapes import NODES
from .examining.features import node_weights, tents
from .examining.statistics import SIDE

BLOCKS_PER_DEPTH = 16  # the fewest blocks for each node of the profile along Z


class Nodes(NamedTuple):
    """Those within a plane come first, row by row. Those along Z follow."""

    weights: np.ndarray  # (blocks, nodes)
    rows: int
    columns: int

    def to_the_full_map(self, factors: np.ndarray) -> np.ndarray:
        """From a value at each node within a plane, to one at each of NODES x NODES places."""
        down, across = (_between(count, NODES) for count in (self.rows, self.columns))
        return down @ factors.reshape(self.rows, -1) @ across.T

    def at_blocks(self, full_map: tuple[float, ...]) -> np.ndarray:
        """From the full map, to its value at each block."""
        down, across = (_between(NODES, count) for count in (self.rows, self.columns))
        at_nodes = down @ np.reshape(full_map, (NODES, NODES)) @ across.T
        return np.einsum("bn,n->b", self.weights[:, : at_nodes.size], at_nodes.ravel())


@cache
def _between(given: int, wanted: int) -> np.ndarray:
    return tents(np.linspace(0, given - 1, wanted), given)


def nodes_of(runs: int, height: int, width: int, chosen: np.ndarray) -> Nodes:
    """For the `chosen` blocks of a sample that has so many runs of slices."""
    down, across = node_weights(height // SIDE), node_weights(width // SIDE)
    run, in_plane = np.divmod(chosen, len(down) * len(across))
    row, column = np.divmod(in_plane, len(across))
    rows, columns = down.shape[1], across.shape[1]
    in_planes = (down[row, :, None] * across[column, None]).reshape(len(chosen), rows * columns)
    depths = max(min(runs, len(chosen) // BLOCKS_PER_DEPTH, 2 * NODES), 1)
    along_z = tents((run / max(runs - 1, 1) * (depths - 1)).astype(np.float32), depths)
    return Nodes(np.hstack([in_planes, along_z]), rows, columns)


@lru_cache(maxsize=8)
def nodes_of_all(runs: int, height: int, width: int) -> Nodes:
    """The same, for all the blocks."""
    return nodes_of(runs, height, width, np.arange(runs * (height // SIDE) * (width // SIDE)))
