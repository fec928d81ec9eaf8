"""Memory and launches on the CPU."""

import ctypes
import itertools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from .. import progress, work_type
from ..structs import Box, DiffusionStep, Layout, Span, on_four_axes, type_code
from ..threads import check_stopped, for_each, thread_count
from ..tiling import Tile, tiles
from .library import Library

_WORTH_A_THREAD = 1 << 18  # pixel updates
_SLACK = 512  # bytes on each side of an array, which a vector may reach into
_BRIEF = 1 << 28  # pixel updates that Ctrl-C can wait for
_constants: dict[str, np.ndarray] = {}


def parts(updates: int) -> int:
    """How many threads are worth starting for that much work."""
    worth = updates // _WORTH_A_THREAD
    return min(thread_count(), worth) if worth > 1 else 1


def _aligned(size: int) -> np.ndarray:
    """Bytes with slack around them, and with room for a slightly larger tile."""
    memory = np.empty(size + size // 8 + 3 * _SLACK, np.uint8)
    return memory[_SLACK + -memory.ctypes.data % 64 :][: size + size // 8]


class Cpu:
    """One call's device. Its arrays can be used again for each tile, which saves page faults."""

    cached_values = 1 << 18

    def __init__(self, library: Library) -> None:
        self.library = library
        self._memory: list[np.ndarray] = []
        self._used = 0

    @contextmanager
    def scope(self) -> Iterator[None]:
        """The arrays that are made within are used again afterwards."""
        used = self._used
        yield
        self._used = used

    def empty(self, *shape: int, dtype: Any = np.float32) -> np.ndarray:
        """An array that starts on a cache line."""
        size = prod(shape) * np.dtype(dtype).itemsize
        if self._used == len(self._memory):
            self._memory.append(_aligned(size))
        elif len(self._memory[self._used]) < size:
            self._memory[self._used] = _aligned(size)
        self._used += 1
        return np.ndarray(shape, dtype, self._memory[self._used - 1])

    def upload(self, values: np.ndarray) -> np.ndarray:
        """The values themselves."""
        return values

    download = nearby = upload

    def writing(self, target: np.ndarray) -> AbstractContextManager[np.ndarray]:
        """The target itself."""
        return nullcontext(target)

    def address(self, array: np.ndarray) -> int:
        """Where an array's first value is."""
        return array.ctypes.data

    def convert(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Copy between arrays of any strides and types."""
        if source.dtype == target.dtype and parts(source.size) == 1:
            target[...] = source
        else:
            boxes = boxes_of(source, [2048] if source.ndim == 3 else [256, 256], 0, apart=True)
            arrays = (source, Layout(source), target, Layout(target))
            no_steps = (DiffusionStep(), np.zeros(0), 0, type_code(work_type(source.dtype)))
            self.on_boxes("diffuse", boxes, 0, *arrays, *no_steps)
        return target

    def constant(self, name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        """What `make` gave the first time."""
        if name not in _constants:
            _constants[name] = make()
        return _constants[name]

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel over `count` elements."""
        self.share(kernel, count, int(2 * count * cost), *arguments)

    def share(
        self, kernel: str, count: int, updates: int, *arguments: Any, equally: bool = False
    ) -> None:
        """Run a kernel whose work is so many pixel `updates`.

        Each thread takes a long span. Short ones follow, for whichever thread is free first,
        unless it is shared `equally`.
        """
        threads = parts(updates)
        if threads == 1:
            check_stopped()
            self.library.call(kernel, Span(0, count), *arguments)
            return
        shares = [0.875, 0.125] if count > 64 * threads and not equally else [1.0]
        ends = [0.0, *accumulate(share / threads for share in shares for _ in range(threads))]
        spans = [Span(*pair) for pair in pairwise(sorted({round(count * end) for end in ends}))]
        for_each(lambda span, _: self.library.call(kernel, span, *arguments), spans, brief=True)

    def on_boxes(self, kernel: str, boxes: list[Box], updates: int, *arguments: Any) -> None:
        """Run a kernel that takes a `Box` and can be cancelled, on several threads."""
        report = progress.listener()
        done = itertools.count(1)

        def work(box: Box, cancelled: ctypes.c_int) -> None:
            self.library.call(kernel, *arguments, box, ctypes.byref(cancelled))
            if kernel != "survey":
                report(next(done) / len(boxes))

        for_each(work, boxes, brief=updates < _BRIEF)


def boxes_of(
    source: np.ndarray, sides: list[int], updates: int, *, apart: bool = False
) -> list[Box]:
    """Tiles of at most `sides` past the first axis, cut further to give the threads equal shares.

    That cut is between channels if there are many and they run `apart`, or else on the first axis.
    """
    shape = source.shape[1:]
    threads = parts(updates)
    columns = len(tiles(shape, [shape[0], *sides], [0] * len(shape)))
    cuts = 1 if columns % threads == 0 or columns > 8 * threads else threads
    groups, bands = (cuts, 1) if apart and len(source) >= 4 * cuts else (1, cuts)

    def box(group: int, tile: Tile) -> Box:
        begin, end = zip(*((part.start, part.stop) for part in tile.inner), strict=True)
        first, last = (len(source) * n // groups for n in (group, group + 1))
        return Box(on_four_axes(first, begin, 0), on_four_axes(last, end, 1))

    pieces = tiles(shape, [-(-shape[0] // bands), *sides], [0] * len(shape))
    return [box(group, tile) for group in range(groups) for tile in pieces]
