"""The NumPy backend. It runs the definition of each operation."""

from collections.abc import Callable

import numpy as np

from . import Backend, store, work_type
from .threads import for_each
from .tiling import Tile, tiles


class NumPy(Backend):
    """The backend that always works. The others are checked against it."""

    name = "numpy"

    def in_tiles(
        self,
        definition: Callable[[np.ndarray], np.ndarray],
        source: np.ndarray,
        target: np.ndarray,
        side: int,
        halo: list[int],
    ) -> None:
        """Apply a definition to tiles that fit the cache, on several threads."""

        def work(tile: Tile, _: object) -> None:
            with np.errstate(over="ignore", under="ignore"):
                values = source[:, *tile.outer].astype(work_type(source.dtype), order="C")
                store(definition(values)[:, *tile.crop], target[:, *tile.inner])

        for_each(work, tiles(source.shape[1:], [side] * len(halo), halo), brief=True)
