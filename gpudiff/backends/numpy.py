"""The NumPy backend. It runs the definition of each operation."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from . import store, work_type
from .threads import for_each
from .tiling import Tile, tiles


class NumPy:
    """The backend that always works."""

    name, together = "numpy", 0

    def describe(self) -> str:
        """The version in use."""
        return f"NumPy {np.__version__}"

    def survey(self, source: np.ndarray) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        ends = [np.fmin.reduce(source, None), np.fmax.reduce(source, None)]
        return bool(np.isnan(source.max())), bool(np.isinf(ends).any())

    def on_host(
        self, source: np.ndarray, target: np.ndarray
    ) -> AbstractContextManager[tuple[np.ndarray, np.ndarray]]:
        """The arrays themselves."""
        return nullcontext((source, target))

    def check(self, key: Hashable, name: str, test: Callable[[], str | None]) -> None:
        """The definitions are what the other backends are checked against."""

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
