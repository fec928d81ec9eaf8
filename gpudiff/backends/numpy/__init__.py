"""The NumPy backend: the definition of each operation, run on tiles that fit the cache."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..plans import Diffusion, Restoration, Window
from ..protocol import store, work_type
from ..threads import for_each
from ..tiling import Tile, rounds, tiles
from . import diffusion, trained, window


class NumPy:
    """The backend that always works."""

    name = "numpy"

    def describe(self) -> str:
        """The version in use."""
        return f"NumPy {np.__version__}"

    def survey(self, source: np.ndarray) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        ends = [np.fmin.reduce(source, None), np.fmax.reduce(source, None)]
        return bool(np.isnan(source.max())), bool(np.isinf(ends).any())

    def diffuse(self, plan: Diffusion, source: np.ndarray, target: np.ndarray) -> None:
        """Diffuse each tile for a few steps at a time, which keeps its halo thin."""
        side, halo = (352, 20) if source.ndim == 3 else (80, 4)
        scratch = partial(np.empty, source.shape, work_type(source.dtype))
        most = halo // max(plan.reach)
        for steps, before, after in rounds(plan.iterations, most, source, target, scratch):
            part = replace(plan, iterations=steps)
            _tiled(partial(diffusion.diffuse, part), before, after, side, part.halo)

    def filter(self, plan: Window, source: np.ndarray, target: np.ndarray) -> None:
        """Filter one pass at a time."""
        scratch = partial(np.empty, source.shape, work_type(source.dtype))
        for _, before, after in rounds(plan.iterations, 1, source, target, scratch):
            side = max(1024 // plan.size, 8)
            for planes in zip(before[:, None], after[:, None], strict=True):
                _tiled(partial(window.filter_once, plan), *planes, side, [plan.size // 2] * 2)

    def restore(self, plan: Restoration, source: np.ndarray, target: np.ndarray) -> None:
        """Denoise one tile at a time: the matrix products bring threads of their own."""
        for tile in tiles(source.shape[1:], (640, 640), plan.halo, plan.GRID):
            result = trained.restore(plan, source[:, *tile.outer].astype(np.float64))
            store(result[:, *tile.crop], target[:, *tile.inner])


def _tiled(
    operation: Callable[[np.ndarray], np.ndarray],
    source: np.ndarray,
    target: np.ndarray,
    side: int,
    halo: list[int],
) -> None:
    def work(tile: Tile, _: object) -> None:
        with np.errstate(over="ignore", under="ignore"):
            values = source[:, *tile.outer].astype(work_type(source.dtype), order="C")
            store(operation(values)[:, *tile.crop], target[:, *tile.inner])

    for_each(work, tiles(source.shape[1:], [side] * len(halo), halo), brief=True)
