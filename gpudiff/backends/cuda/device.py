"""Launches and transfers, on the current device and stream.

Only allocation, copies and our own kernels are used, so every line that runs on a GPU also runs
in the tests.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from ctypes import Structure, sizeof
from functools import cache
from math import prod
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..compiled.restoration import packed_weights
from ..compiled.structs import Cells, Grid, Layout, Span, Terms
from ..protocol import Array
from ..threads import check_stopped
from .kernels import compiled

_THREADS = 128  # in a block, unless the kernel fixes its own
# For each multiprocessor. At one read a clock cycle, the slowest would take a tenth of a second,
# where a display's watchdog allows about two.
_READS_A_LAUNCH = 1 << 27
_MULTIPROCESSORS = 16  # CUDA's number for that attribute
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation
STAGE_STRIP = 124  # cells, as in `kernels/cuda/stage.cu`

_lock, _weights_lock = threading.Lock(), threading.Lock()
_weights: dict[tuple[int, str], Array] = {}
_in_flight: list[tuple[Any, np.ndarray]] = []  # pinned buffers, and the event that frees each


class Launch(NamedTuple):
    """A kernel, and all that CuPy needs to launch it."""

    kernel: Any
    grid: tuple[int]
    block: tuple[int]
    arguments: tuple[Any, ...]


_recorded = ContextVar[list[Launch] | None]("recorded", default=None)


def launch_blocks(kernel: str, blocks: int, threads: int, *arguments: Any) -> None:
    """Launch on a one-dimensional grid, whose limit is far above that of the other two."""
    launch = Launch(compiled(kernel), (blocks,), (threads,), tuple(map(_argument, arguments)))
    if (recorded := _recorded.get()) is not None:
        recorded.append(launch)
    issue(launch)


def issue(launch: Launch) -> None:
    """Put a launch in the current stream."""
    launch.kernel(launch.grid, launch.block, launch.arguments)


@contextmanager
def recording() -> Iterator[list[Launch]]:
    """The launches within this block. Their arrays are made to last, outside the pool."""
    launches: list[Launch] = []
    token = _recorded.set(launches)
    try:
        with cupy.cuda.using_allocator(_unpooled):
            yield launches
    finally:
        _recorded.reset(token)


def _argument(value: Any) -> Any:
    """CuPy passes an int or a float as 64 bits, and a NumPy array of one element by value."""
    if isinstance(value, Structure):
        return np.frombuffer(bytes(value), _opaque(sizeof(value)))
    return value


@cache
def _opaque(size: int) -> np.dtype:
    return np.dtype(f"V{size}")


def multiprocessors() -> int:
    """How many the current device has."""
    return _multiprocessors(int(cupy.cuda.runtime.getDevice()))


@cache
def _multiprocessors(device: int) -> int:
    return int(cupy.cuda.runtime.deviceGetAttribute(_MULTIPROCESSORS, device))


def stage_blocks(cells: Cells, processors: int) -> tuple[int, int]:
    """How many blocks a stage takes, and the rows of each.

    A block repeats two rows of its neighbours' work, so blocks are as tall as they can be while
    each multiprocessor gets three. In a small image, one each will do.
    """
    slices, rows, columns = (b - a for a, b in zip(cells.begin, cells.end, strict=True))
    depth = min(slices, cells.depth)

    def cut(most_rows: int) -> tuple[int, int]:
        bands = -(-rows // most_rows)
        strips = -(-(depth * bands * (columns + 4) - 4) // STAGE_STRIP)
        return slices // depth * strips, -(-rows // bands)

    wishes = [(n, 3) for n in (96, 64, 48, 32, 24)] + [(n, 1) for n in (24, 16, 12, 8, 6, 5)]
    return next((cut(n) for n, each in wishes if cut(n)[0] >= each * processors), cut(4))


def c_type(dtype: np.dtype) -> str:
    """The C++ name of a type to work in."""
    return "float" if dtype == np.float32 else "double"


@contextmanager
def using(stream: Any) -> Iterator[None]:
    """Make a stream current for a while. CuPy's own `with` forgets one that `use()` had set."""
    before = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        before.use()


def wait() -> None:
    """Wait for the current stream, asleep: spinning would take a core from the codecs."""
    event = cupy.cuda.Event(block=True, disable_timing=True)
    event.record()
    event.synchronize()


def breathe() -> None:
    """Let long work in the queue finish, so that Ctrl-C and a display get their turn."""
    wait()
    check_stopped()


def convert(source: Array, target: Array) -> Array:
    """Copy between device arrays of any strides and types."""
    GPU.launch("convert", source.size, source, Layout(source), target, Layout(target))
    return target


def _memory_order(array: np.ndarray) -> list[int]:
    return sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))


@contextmanager
def _as_memory_error() -> Iterator[None]:
    try:
        yield
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != _OUT_OF_MEMORY:
            raise
        raise MemoryError(str(error)) from error


def _pinned(like: Array) -> np.ndarray:
    with _as_memory_error():
        memory = cupy.cuda.alloc_pinned_memory(like.nbytes)
    return np.frombuffer(memory, like.dtype, like.size).reshape(like.shape)


def mirror(array: np.ndarray) -> Array:
    """An empty device array with its axes in the same order in memory, so copies are plain."""
    order = _memory_order(array)
    dense = cupy.empty([array.shape[axis] for axis in order], array.dtype)
    return dense.transpose(np.argsort(order).tolist())


def upload(array: np.ndarray) -> Array:
    """Start a copy to the device, in the array's own type."""
    plain = array.flags.c_contiguous
    result = cupy.empty(array.shape, array.dtype) if plain else mirror(array)
    upload_into(result, array if plain else array.transpose(_memory_order(array)))
    return result


def upload_into(result: Array, in_order: np.ndarray) -> None:
    """Start a copy to a device array whose memory has the values in that order."""
    _release_copied()
    staging = _pinned(in_order)
    staging[...] = in_order
    stream = cupy.cuda.get_current_stream()
    result.data.copy_from_host_async(staging.ctypes.data, staging.nbytes, stream)
    copied = stream.record(cupy.cuda.Event(disable_timing=True))
    with _lock:
        _in_flight.append((copied, staging))


def _release_copied() -> None:
    with _lock:
        _in_flight[:] = [(event, staging) for event, staging in _in_flight if not event.done]


def download(array: Array, target: np.ndarray) -> None:
    """Copy from a `mirror` of `target` into it."""
    target = target.transpose(_memory_order(target))
    staging = _pinned(target)
    stream = cupy.cuda.get_current_stream()
    array.data.copy_to_host_async(staging.ctypes.data, staging.nbytes, stream)
    wait()
    target[...] = staging
    _release_copied()


def _unpooled(size: int) -> Any:
    """Only CuPy's pool frees idle memory and raises MemoryError, so this does both itself."""
    if size > cupy.cuda.runtime.memGetInfo()[0]:
        cupy.get_default_memory_pool().free_all_blocks()
    with _as_memory_error():
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)


class Gpu:
    """The device for the sequences of kernels in `backends/compiled`."""

    cached_values = 1 << 23

    def empty(self, *shape: int, dtype: Any = np.float32) -> Array:
        """A new array."""
        return cupy.empty(shape, dtype)

    def upload(self, values: np.ndarray) -> Array:
        """A copy on the device."""
        return upload(values)

    def download(self, array: Array) -> np.ndarray:
        """A contiguous array's values."""
        download(array, values := np.empty(array.shape, array.dtype))
        return values

    def scope(self) -> AbstractContextManager[None]:
        """Nothing: the pool takes back each array that is dropped."""
        return nullcontext()

    def nearby(self, array: Array) -> Array:
        """The array, or a copy if it is on the host."""
        return upload(array) if isinstance(array, np.ndarray) else array

    @contextmanager
    def writing(self, target: Array) -> Iterator[Array]:
        """The target, or a stand-in if it is on the host."""
        yield (result := mirror(target) if isinstance(target, np.ndarray) else target)
        if result is not target:
            download(result, target)

    def address(self, array: Array) -> int:
        """Where an array's first value is."""
        return int(array.data.ptr)

    def convert(self, source: Array, target: Array) -> None:
        """Copy between arrays of any strides and types."""
        convert(source, target)

    def weights(self, model: str, pack: Callable[[str], np.ndarray] = packed_weights) -> Array:
        """A model's packed weights. They go up once, and then serve every stream."""
        key = (int(cupy.cuda.runtime.getDevice()), model)
        with _weights_lock:
            if key not in _weights:
                # Outside the pool: as part of a large block there, they would keep all of it.
                with cupy.cuda.using_allocator(_unpooled):
                    copy = upload(pack(model))
                wait()
                _weights[key] = copy
        return _weights[key]

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel with a thread for each element, in as many launches as keep each short."""
        most = max(int(_READS_A_LAUNCH * multiprocessors() / cost) // _THREADS, 1) * _THREADS
        for begin in range(0, count, most):
            if begin:
                breathe()
            span = Span(begin, min(begin + most, count))
            launch_blocks(kernel, -(-(span.end - begin) // _THREADS), _THREADS, span, *arguments)

    def stage(self, shape: int, cells: Cells, *arrays: Array) -> None:
        """Run a trained stage."""
        blocks, block_rows = stage_blocks(cells, multiprocessors())
        launch_blocks(f"stage<{shape}>", blocks, _THREADS, cells, np.int32(block_rows), *arrays)

    def blur(self, taps: Array, planes: Array, blurred: Array) -> None:
        """Blur with a thread for each value, and a launch for each axis."""
        _, height, width = planes.shape
        reach = len(taps) // 2
        down = self.empty(*planes.shape)
        self.launch("blur_along", planes.size, height, width, taps, reach, planes, down, cost=reach)
        self.launch("blur_along", planes.size, width, 1, taps, reach, down, blurred, cost=reach)

    def stencil(self, name: str, grid: Grid, terms: Terms, *arrays: Array) -> None:
        """Run a stencil with a thread for each pixel."""
        kernel = f"stencil<{name}, {c_type(arrays[-1].dtype)}, {grid.axes}>"
        self.launch(kernel, prod(grid.shape), grid, terms, *arrays, cost=27 + 2 * terms.count)


GPU = Gpu()
