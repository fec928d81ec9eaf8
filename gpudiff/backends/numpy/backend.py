"""The NumPy backend: the definition of each operation, run on tiles that fit the cache."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import assert_never

import numpy as np

from .. import progress
from ..plans import (
    Diffusion,
    DiffusionGradient,
    Flow,
    Series,
    Speckle,
    Stencil,
    TensorDiffusion,
    Window,
)
from ..protocol import Restore, store, work_type
from ..series import frames
from ..threads import for_each
from ..tiling import Tile, cut, in_rounds, restoration_sides, tiles
from . import diffusion, flows, frame_merging, tensor, trained, window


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

    def diffuse(self, plan: Diffusion, source: np.ndarray, target: np.ndarray) -> None:
        """Diffuse each tile for a few steps at a time, which keeps its halo thin."""
        side, halo = (352, 20) if source.ndim == 3 else (80, 4)
        scratch = partial(np.empty, source.shape, work_type(source.dtype))
        most = halo // max(plan.reach)

        def work(steps: int, before: np.ndarray, after: np.ndarray) -> None:
            part = replace(plan, iterations=steps)
            _tiled(partial(diffusion.diffuse, part), before, after, side, part.halo)

        in_rounds(plan.iterations, most, source, target, scratch, work)

    def filter(self, plan: Window, source: np.ndarray, target: np.ndarray) -> None:
        """Filter one pass at a time."""
        scratch = partial(np.empty, source.shape, work_type(source.dtype))

        def work(_: int, before: np.ndarray, after: np.ndarray) -> None:
            side = max(1024 // plan.size, 8)
            for planes in zip(before[:, None], after[:, None], strict=True):
                _tiled(partial(window.filter_once, plan), *planes, side, [plan.size // 2] * 2)

        in_rounds(plan.iterations, 1, source, target, scratch, work)

    def flow(self, plan: Flow, source: np.ndarray, target: np.ndarray) -> None:
        """Run on the whole image at once."""
        u = source.astype(work_type(source.dtype), order="C")
        with np.errstate(all="ignore"):
            match plan:
                case TensorDiffusion():
                    u = tensor.diffuse(plan, u)
                case Speckle():
                    progress.each(list(u), partial(flows.despeckle, plan))
                case Stencil():
                    progress.each(list(u), partial(flows.evolve, plan))
                case DiffusionGradient():
                    diffusion.gradient(plan, *np.split(u, 2))
                case _:
                    assert_never(plan)
            store(u, target)

    def restore(self, jobs: list[Restore]) -> None:
        """Denoise one tile at a time: the matrix products bring threads of their own."""
        (job,) = jobs
        plan, source, *_ = job

        def work(tile: Tile) -> None:
            part = cut(job, tile)
            result = trained.restore(part.plan, part.source.astype(float), part.variance)
            store(result[tile.crop], part.target)

        sides = restoration_sides(plan, source.shape, 768)
        progress.each(tiles(source.shape, sides, plan.halo, plan.grid), work)

    def series(self, plan: Series, source: np.ndarray, target: np.ndarray) -> None:
        """Denoise one frame at a time."""
        steps = frame_merging.Steps(len(plan.frames[0].limits))
        frames.denoise(steps, self.restore, self.together, plan, source, target)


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
