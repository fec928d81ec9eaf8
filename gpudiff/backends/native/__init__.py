"""The native backend: the SIMD library of `kernels/cpu`, called on tiles from several threads."""

import ctypes
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import structs
from ..compiled import restore_tile
from ..plans import Diffusion, Restoration, Window
from ..protocol import BackendError, work_type
from ..structs import Box, Layout, Span, four, type_code
from ..threads import for_each, thread_count
from ..tiling import Tile, rounds, tiles

INSTRUCTION_SETS = {"baseline": 16, "avx2": 32, "avx512": 64}  # and their vectors' bytes
_WORTH_A_THREAD = 1 << 18  # pixel updates
_BRIEF = 1 << 28  # pixel updates that Ctrl-C can wait for
_FIX = "Install a C++17 compiler (g++ or clang++), then reinstall gpudiff with --no-cache-dir."


class Native:
    """The CPU backend, with the widest instruction set that this processor runs."""

    name = "native"

    def __init__(self) -> None:
        # Python finds the source in a checkout, though the libraries are in the installed copy.
        folders = [
            Path(root, "gpudiff.libs") for root in (str(Path(__file__).parents[3]), *sys.path)
        ]
        folder = next((f for f in folders if (f / "baseline.so").exists()), None)
        if folder is None:
            raise BackendError(f"gpudiff was installed without its native library. {_FIX}")
        try:
            widest = ctypes.CDLL(str(folder / "baseline.so")).widest_vector()
            usable = [name for name, size in INSTRUCTION_SETS.items() if size <= widest]
            self.simd = os.environ.get("GPUDIFF_SIMD") or usable[-1]
            if self.simd not in usable:
                raise BackendError(
                    f"GPUDIFF_SIMD is {self.simd!r}, but this processor runs {', '.join(usable)}."
                )
            self._library = ctypes.CDLL(str(folder / f"{self.simd}.so"))
        except OSError as error:
            raise BackendError(f"The native library does not load: {error}. {_FIX}") from error

    def describe(self) -> str:
        """The instruction set and the thread count."""
        return f"{self.simd}, threads: {thread_count()}"

    def survey(self, source: np.ndarray) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        found = ctypes.c_int(0)
        boxes = _boxes(source, [sys.maxsize] * (source.ndim - 1), source.size)
        self._on_boxes("survey", boxes, source.size, source, Layout(source), ctypes.byref(found))
        return bool(found.value & 1), bool(found.value & 2)

    def diffuse(self, plan: Diffusion, source: np.ndarray, target: np.ndarray) -> None:
        """Sweep each tile once for many steps. The limits keep a sweep's rows in the cache."""
        work, flat = work_type(source.dtype), source.ndim == 3
        step = structs.Diffusion(plan, len(source), work)
        taps, reach = np.concatenate(plan.taps), max(plan.reach)
        most, scratch = (1024 if flat else 24) // reach, partial(np.empty, source.shape, work)
        for steps, before, after in rounds(plan.iterations, most, source, target, scratch):
            shared = 1 if plan.color == "independent" else len(source)
            width = max(2048 // shared, min(24 * steps * reach, 4096))
            sides = [sys.maxsize, width] if flat else [sys.maxsize, 256, 256]
            updates = source.size * steps * reach
            arrays = (before, Layout(before), after, Layout(after))
            boxes = _boxes(source, sides, updates)
            self._on_boxes("diffuse", boxes, updates, *arrays, step, taps, steps, type_code(work))

    def filter(self, plan: Window, source: np.ndarray, target: np.ndarray) -> None:
        """Filter bands of rows, one pass at a time."""
        work, window = work_type(source.dtype), structs.Window(plan)
        # A median is one of its inputs, so it loses nothing by staying in their type.
        between = source.dtype if plan.reduction == "median" else work
        updates = source.size * plan.size ** (1 if plan.size <= 7 else 4)
        boxes = _boxes(source, [sys.maxsize] * 2, updates)
        scratch = partial(np.empty, source.shape, between)
        for _, before, after in rounds(plan.iterations, 1, source, target, scratch):
            arrays = (before, Layout(before), after, Layout(after))
            self._on_boxes("filter", boxes, updates, *arrays, window, type_code(work))

    def restore(self, plan: Restoration, source: np.ndarray, target: np.ndarray) -> None:
        """Denoise one tile at a time, with all threads on it."""
        for tile in tiles(source.shape[1:], (1280, 1280), plan.halo, plan.GRID):
            corner = tuple(part.start for part in tile.crop)
            restore_tile(self, plan, source[:, *tile.outer], target[:, *tile.inner], corner)

    def floats(self, *shape: int, zeroed: bool = False) -> np.ndarray:
        """A new float32 array."""
        return (np.zeros if zeroed else np.empty)(shape, np.float32)

    def launch(self, kernel: str, count: int, *arguments: Any) -> None:
        """Run a kernel over `count` elements."""
        spans = _spans(count, 8 * count)
        for_each(lambda span, _: self._call(kernel, span, *arguments), spans, brief=True)

    def stage(self, weights: np.ndarray, inputs: list[Any], outputs: list[Any]) -> None:
        """Run a trained stage on bands of rows."""
        planes, rows, columns = inputs[0].shape
        arguments = (planes // 4, weights, *inputs, rows, columns, *outputs)
        spans = _spans(rows, 500 * rows * columns)
        for_each(lambda span, _: self._call("stage", span, *arguments), spans, brief=True)

    def _on_boxes(self, kernel: str, boxes: list[Box], updates: int, *arguments: Any) -> None:
        def work(box: Box, cancelled: ctypes.c_int) -> None:
            self._call(kernel, *arguments, box, ctypes.byref(cancelled))

        for_each(work, boxes, brief=updates < _BRIEF)

    def _call(self, kernel: str, *arguments: Any) -> None:
        status = getattr(self._library, kernel)(*map(_argument, arguments))
        if status and kernel in ("diffuse", "filter", "stage"):  # The others return nothing.
            raise MemoryError("The native backend ran out of memory.")


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, np.float32):
        return ctypes.c_float(value.item())
    return ctypes.c_int64(value) if isinstance(value, int) else value


def _parts(updates: int) -> int:
    return max(min(thread_count(), updates // _WORTH_A_THREAD), 1)


def _spans(count: int, updates: int) -> list[Span]:
    parts = min(_parts(updates), count)
    return [Span(count * n // parts, count * (n + 1) // parts) for n in range(parts)]


def _boxes(source: np.ndarray, sides: list[int], updates: int) -> list[Box]:
    """Tiles of at most `sides`, cut along the first axis until the threads have equal shares."""
    shape, parts = source.shape[1:], _parts(updates)
    columns = len(tiles(shape, sides, [0] * len(shape)))
    bands = 1 if columns % parts == 0 or columns > 8 * parts else parts

    def box(tile: Tile) -> Box:
        begin, end = zip(*((part.start, part.stop) for part in tile.inner), strict=True)
        return Box(four(0, begin, 0), four(len(source), end, 1))

    return [box(t) for t in tiles(shape, [-(-shape[0] // bands), *sides[1:]], [0] * len(shape))]
