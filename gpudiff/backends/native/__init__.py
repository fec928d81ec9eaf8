"""The native backend: the SIMD library of `kernels/cpu`, called on tiles from several threads."""

import ctypes
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from .. import progress, selftest
from ..compiled import flows, structs
from ..compiled.frame_merging import Steps
from ..compiled.restoration import restore_tile
from ..compiled.statistics import Groups
from ..compiled.structs import Box, Layout, on_four_axes, type_code
from ..plans import (
    Diffusion,
    DiffusionGradient,
    Flow,
    Series,
    Simple,
    Speckle,
    Stencil,
    Window,
    copying,
)
from ..protocol import Restore, work_type
from ..samples import Questions
from ..samples.host import HostSamples
from ..series import frames
from ..threads import Team, for_each, thread_count
from ..tiling import Tile, cut, in_rounds, restoration_sides, tiles
from . import precision, speckle
from .device import Cpu, kept_memory, parts
from .library import Library

_BRIEF = 1 << 28  # pixel updates that Ctrl-C can wait for
_RESTORE_SIDE = 1280  # A tile of this side takes about 300 MB.


class Native:
    """The CPU backend."""

    name, together = "native", 1 << 18

    def __init__(self) -> None:
        self.library = Library()
        self._first_use = selftest.FirstUse(self)
        self._lock = threading.RLock()

    def check(self, plan: Simple, source: np.ndarray) -> None:
        """Compare a plan's kernels with NumPy, once. A build that differs gives way to the next."""
        self._narrowing(lambda: self._first_use(plan, source))

    def check_estimate(self) -> None:
        """The same, for the kernel that describes a sample."""
        self._narrowing(lambda: self._first_use.estimate(self.examine, network=False))

    def examine(self, planes: np.ndarray, groups: Groups, questions: Questions) -> HostSamples:
        """Samples whose pixels these kernels read."""
        return HostSamples(self.kernels(), planes, groups, questions)

    def _narrowing(self, check: Callable[[], None]) -> None:
        with self._lock:
            while True:
                try:
                    return check()
                except selftest.MismatchError as error:
                    wrong = self.library.simd
                    narrower = self.library.narrower()
                    if narrower is None:
                        raise
                    self.library = Library(narrower)
                    self._first_use = selftest.FirstUse(self)
                    message = f"Running the {narrower} build, not {wrong}. {error}"
                    warnings.warn(message, RuntimeWarning, 2)

    def kernels(self) -> Cpu:
        """Where the kernels that all compiled backends share can run."""
        return Cpu(self.library, self._convert)

    def describe(self) -> str:
        """The instruction set and the thread count."""
        return f"{self.library.simd}, threads: {thread_count()}"

    def survey(self, source: np.ndarray) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        found = ctypes.c_int(0)
        boxes = _boxes(source, [sys.maxsize] * (source.ndim - 1), source.size)
        self._on_boxes("survey", boxes, source.size, source, Layout(source), ctypes.byref(found))
        return bool(found.value & 1), bool(found.value & 2)

    def on_host(
        self, source: np.ndarray, target: np.ndarray
    ) -> AbstractContextManager[tuple[np.ndarray, np.ndarray]]:
        """The arrays themselves."""
        return nullcontext((source, target))

    def diffuse(self, plan: Diffusion, source: np.ndarray, target: np.ndarray) -> None:
        """Sweep each tile once for many steps. The limits keep a sweep's rows in the cache."""
        self.check(plan, source)
        self._sweep(plan, source, target)

    def _sweep(self, plan: Diffusion, source: np.ndarray, target: np.ndarray) -> None:
        work = work_type(source.dtype)
        flat = source.ndim == 3
        step = structs.Diffusion(plan, len(source), work)
        taps = np.concatenate(plan.taps)
        reach = max(plan.reach)
        most = (1024 if flat else 24) // reach
        scratch = partial(np.empty, source.shape, work)

        def work_round(steps: int, before: np.ndarray, after: np.ndarray) -> None:
            shared = 1 if plan.color == "independent" else len(source)
            width = max(2048 // shared, min(24 * steps * reach, 4096))
            sides = [sys.maxsize, width] if flat else [sys.maxsize, 256, 256]
            updates = source.size * steps * reach
            arrays = (before, Layout(before), after, Layout(after))
            boxes = _boxes(source, sides, updates, shared == 1)
            self._on_boxes("diffuse", boxes, updates, *arrays, step, taps, steps, type_code(work))

        in_rounds(plan.iterations, most, source, target, scratch, work_round)

    def filter(self, plan: Window, source: np.ndarray, target: np.ndarray) -> None:
        """Filter bands of rows, one pass at a time."""
        self.check(plan, source)
        work = work_type(source.dtype)
        window = structs.Window(plan)
        # A median is one of its inputs, so it loses nothing by staying in their type.
        between = source.dtype if plan.reduction == "median" else work
        updates = source.size * plan.size ** (1 if plan.size <= 7 else 4)
        boxes = _boxes(source, [sys.maxsize] * 2, updates, True)
        scratch = partial(np.empty, source.shape, between)

        def work_pass(_: int, before: np.ndarray, after: np.ndarray) -> None:
            arrays = (before, Layout(before), after, Layout(after))
            self._on_boxes("filter", boxes, updates, *arrays, window, type_code(work))

        in_rounds(plan.iterations, 1, source, target, scratch, work_pass)

    def flow(self, plan: Flow, source: np.ndarray, target: np.ndarray) -> None:
        """Run in tiles if that pays, or else on the whole image, with all threads on each step."""
        self.check(plan, source)
        if isinstance(plan, Speckle) and source.ndim == 3 and plan.iterations <= speckle.MOST_STEPS:
            speckle.despeckle(self.library, self._convert, plan, source, target)
        elif isinstance(plan, DiffusionGradient):
            self._gradients(plan, source, target)
        else:
            missing = not isinstance(plan, Stencil) or plan.missing
            flows.flow(Cpu(self.library, self._convert, missing=missing), plan, source, target)

    def _gradients(self, plan: DiffusionGradient, source: np.ndarray, target: np.ndarray) -> None:
        """Each thread takes whole images, since one step on a small one is too brief to share."""
        count = len(source) // 2
        team = Team()

        def work(images: np.ndarray, _: ctypes.c_int) -> None:
            with_gradients = np.r_[images, count + images]
            part = source[with_gradients]
            with team.member():
                flows.flow(Cpu(self.library, self._convert), plan, part, part)
            target[with_gradients] = part

        for_each(work, np.array_split(np.arange(count), min(team.cores, count)), brief=True)

    def restore(self, jobs: list[Restore]) -> None:
        """Denoise one tile at a time, with all threads on it."""
        with kept_memory() as memory:
            self._restore(Cpu(self.library, self._convert, memory=memory), jobs)

    def series(self, plan: Series, source: np.ndarray, target: np.ndarray) -> None:
        """Merge one frame at a time, with all threads on each step."""
        self.check(plan, source)
        channels = len(plan.frames[0].limits)
        steps = Steps(self.kernels(), channels, source.shape[1] // channels)
        restore = partial(self._restore, self.kernels())
        frames.denoise(steps, restore, self.together, plan, source, target)

    def _restore(self, device: Cpu, jobs: list[Restore]) -> None:
        plan, source, *_ = max(jobs, key=lambda job: job.plan.halo)
        self.check(plan, source)
        device.library = self.library  # The check may have changed it.

        def run(parts: list[Restore], tile: Tile, *, integers: bool) -> None:
            device.integers = integers
            if parts:
                with device.scope():
                    restore_tile(device, parts, tile.crop)

        def work(tile: Tile) -> None:
            parts = [cut(job, tile) for job in jobs]
            quick = [part for part in parts if part.plan.model and not part.plan.steep]
            exact = [part for part in parts if not part.plan.model or part.plan.steep]
            run(quick, tile, integers=True)
            run(exact, tile, integers=False)
            for part in quick:
                if (near := precision.near_outliers(part)) is not None:
                    again = np.empty_like(part.target)
                    run([part._replace(target=again)], tile, integers=False)
                    np.copyto(part.target, again, where=near[tile.crop])

        sides = restoration_sides(plan, source.shape, _RESTORE_SIDE)
        progress.each(tiles(source.shape, sides, plan.halo, plan.grid), work)

    def _convert(self, source: np.ndarray, target: np.ndarray) -> None:
        """Every check passes through this, on threads that must not wait for a check."""
        self._sweep(copying(source.ndim - 1), source, target)

    def _on_boxes(self, kernel: str, boxes: list[Box], updates: int, *arguments: Any) -> None:
        report = progress.listener()
        done = count(1)

        def work(box: Box, cancelled: ctypes.c_int) -> None:
            self.library.call(kernel, *arguments, box, ctypes.byref(cancelled))
            if kernel != "survey":
                report(next(done) / len(boxes))

        for_each(work, boxes, brief=updates < _BRIEF)


def _boxes(source: np.ndarray, sides: list[int], updates: int, apart: bool = False) -> list[Box]:
    """Tiles of at most `sides`, cut further until the threads have equal shares.

    That cut is between channels if there are many and they run `apart`, or else on the first axis.
    """
    shape = source.shape[1:]
    threads = parts(updates)
    columns = len(tiles(shape, sides, [0] * len(shape)))
    cuts = 1 if columns % threads == 0 or columns > 8 * threads else threads
    groups, bands = (cuts, 1) if apart and len(source) >= 4 * cuts else (1, cuts)

    def box(group: int, tile: Tile) -> Box:
        begin, end = zip(*((part.start, part.stop) for part in tile.inner), strict=True)
        first, last = (len(source) * n // groups for n in (group, group + 1))
        return Box(on_four_axes(first, begin, 0), on_four_axes(last, end, 1))

    pieces = tiles(shape, [-(-shape[0] // bands), *sides[1:]], [0] * len(shape))
    return [box(group, tile) for group in range(groups) for tile in pieces]
