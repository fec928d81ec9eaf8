"""Memory and launches on the CPU, for the sequences of kernels in `backends/compiled`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from ..compiled.restoration import packed_weights
from ..compiled.structs import Cells, Grid, Span, Terms, type_code
from ..threads import check_stopped, for_each, thread_count
from .library import Library

_WORTH_A_THREAD = 1 << 18  # pixel updates
_SLACK = 512  # bytes on each side of an array, which a vector may reach into
_MOST_KEPT = 1 << 26  # bytes
_kept = threading.local()


def parts(updates: int) -> int:
    """How many threads are worth starting for that much work."""
    worth = updates // _WORTH_A_THREAD
    return min(thread_count(), worth) if worth > 1 else 1


def _aligned(size: int) -> np.ndarray:
    """Bytes with slack around them, and with room for a slightly larger tile."""
    memory = np.empty(size + size // 8 + 3 * _SLACK, np.uint8)
    return memory[_SLACK + -memory.ctypes.data % 64 :][: size + size // 8]


@contextmanager
def kept_memory() -> Iterator[list[np.ndarray]]:
    """Buffers that this thread keeps from one small picture to the next, to save page faults."""
    memory = vars(_kept).pop("memory", [])
    yield memory
    if sum(map(len, memory)) <= _MOST_KEPT:
        _kept.memory = memory


class Cpu:
    """One call's device. Its arrays can be used again for each tile, which saves page faults."""

    cached_values = 1 << 18
    integers = False  # whether the stages' products may be in integers

    def __init__(
        self,
        library: Library,
        convert: Callable[[Any, Any], None],
        *,
        missing: bool = True,
        memory: list[np.ndarray] | None = None,
    ) -> None:
        """Stencils are faster if they are told that no pixel is `missing`.

        `memory` has the buffers that an earlier device left.
        """
        self.library = library
        self._convert = convert
        self._missing = missing
        self._memory: list[np.ndarray] = [] if memory is None else memory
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

    def convert(self, source: np.ndarray, target: np.ndarray) -> None:
        """Copy between arrays of any strides and types."""
        if source.dtype == target.dtype and parts(source.size) == 1:
            target[...] = source
        else:
            self._convert(source, target)

    def weights(self, model: str) -> np.ndarray:
        """A model's packed weights."""
        return packed_weights(model)

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel over `count` elements."""
        self._share(kernel, count, int(2 * count * cost), *arguments)

    def stage(self, shape: int, cells: Cells, *arrays: np.ndarray) -> None:
        """Run a trained stage on bands of rows."""
        slices, rows, columns = (b - a for a, b in zip(cells.begin, cells.end, strict=True))
        arguments = (shape, int(self.integers), cells, *arrays)
        self._share("stage", slices * rows, 500 * slices * rows * columns, *arguments)

    def blur(self, taps: np.ndarray, planes: np.ndarray, blurred: np.ndarray) -> None:
        """Blur bands of rows."""
        count, *sides = planes.shape
        reach = len(taps) // 2
        arguments = (*sides, taps, reach, planes, blurred)
        self._share("blur_planes", count * sides[0], planes.size * (reach + 6) // 6, *arguments)

    def stencil(self, name: str, grid: Grid, terms: Terms, *arrays: np.ndarray) -> None:
        """Run a stencil on bands of rows."""
        rows = prod(grid.shape[:2])
        updates = 3 * prod(grid.shape) * max(terms.count // 4, 1)
        variant = (type_code(arrays[-1].dtype), int(self._missing))
        self._share(f"run{name}", rows, updates, *variant, grid, terms, *arrays)

    def _share(self, kernel: str, count: int, updates: int, *arguments: Any) -> None:
        """Each thread takes a long span. Short ones follow, for whichever thread is free first."""
        threads = parts(updates)
        if threads == 1:
            check_stopped()
            self.library.call(kernel, Span(0, count), *arguments)
            return
        shares = [0.875, 0.125] if count > 64 * threads else [1.0]
        ends = [0.0, *accumulate(share / threads for share in shares for _ in range(threads))]
        spans = [Span(*pair) for pair in pairwise(sorted({round(count * end) for end in ends}))]
        for_each(lambda span, _: self.library.call(kernel, span, *arguments), spans, brief=True)
