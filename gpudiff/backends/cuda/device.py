"""Launches and transfers, on the current device and stream.

Only allocation, copies and our own kernels are used, so every line that runs on a GPU also runs
in the tests.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from ctypes import Structure, sizeof
from functools import cache
from typing import Any, NamedTuple

import cupy
import numpy as np

from ...settings.context import holding
from .. import Array
from ..structs import Layout, Span
from ..threads import check_stopped
from .kernels import compiled

_THREADS = 128  # in a block, unless the kernel fixes its own
# For each multiprocessor. At one read a clock cycle, the slowest would take a tenth of a second,
# where a display's watchdog allows about two.
_READS_A_LAUNCH = 1 << 27
_QUEUED_STEPS = 64
_MULTIPROCESSORS = 16  # CUDA's number for that attribute
_OUT_OF_MEMORY = 2  # cudaErrorMemoryAllocation

_lock, _constants_lock = threading.Lock(), threading.Lock()
_constants: dict[tuple[int, str], Array] = {}
_in_flight: list[tuple[Any, np.ndarray]] = []  # pinned buffers, and the event that frees each


class Launch(NamedTuple):
    """A kernel, and all that CuPy needs to launch it."""

    kernel: Any
    grid: tuple[int]
    block: tuple[int]
    arguments: tuple[Any, ...]


_recorded = ContextVar[list[Launch] | None]("recorded", default=None)


def issue(launch: Launch) -> None:
    """Put a launch in the current stream."""
    launch.kernel(launch.grid, launch.block, launch.arguments)


def recording() -> AbstractContextManager[list[Launch]]:
    """The launches within this block."""
    return holding(_recorded, [])


def _argument(value: Any) -> Any:
    """CuPy passes an int or a float as 64 bits, and a NumPy array of one element by value."""
    if isinstance(value, Structure):
        return np.frombuffer(bytes(value), _opaque(sizeof(value)))
    return value


@cache
def _opaque(size: int) -> np.dtype:
    return np.dtype(f"V{size}")


@cache
def _multiprocessors(device: int) -> int:
    return int(cupy.cuda.runtime.deviceGetAttribute(_MULTIPROCESSORS, device))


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
    with suppress(MemoryError), _as_memory_error():
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
    cupy.get_default_memory_pool().free_all_blocks()
    with _as_memory_error():
        return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)


class Gpu:
    """The current device, and its current stream."""

    cached_values = 1 << 23

    def empty(self, *shape: int, dtype: Any = np.float32) -> Array:
        """A new array."""
        return cupy.empty(shape, dtype)

    def upload(self, values: np.ndarray) -> Array:
        """Start a copy to the device, in the array's own type."""
        plain = values.flags.c_contiguous
        result = cupy.empty(values.shape, values.dtype) if plain else mirror(values)
        upload_into(result, values if plain else values.transpose(_memory_order(values)))
        return result

    def download(self, array: Array) -> np.ndarray:
        """A contiguous array's values."""
        download(array, values := np.empty(array.shape, array.dtype))
        return values

    def scope(self) -> AbstractContextManager[None]:
        """Nothing: the pool takes back each array that is dropped."""
        return nullcontext()

    def nearby(self, array: Array) -> Array:
        """The array, or a copy if it is on the host."""
        return self.upload(array) if isinstance(array, np.ndarray) else array

    @contextmanager
    def writing(self, target: Array) -> Iterator[Array]:
        """The target, or a stand-in if it is on the host."""
        yield (result := mirror(target) if isinstance(target, np.ndarray) else target)
        if result is not target:
            download(result, target)

    def address(self, array: Array) -> int:
        """Where an array's first value is."""
        return int(array.data.ptr)

    def convert(self, source: Array, target: Array) -> Array:
        """Copy between device arrays of any strides and types."""
        self.launch("convert", source.size, source, Layout(source), target, Layout(target))
        return target

    def constant(self, name: str, make: Callable[[], np.ndarray]) -> Array:
        """What `make` gives. It goes up once, and then serves every stream."""
        key = (int(cupy.cuda.runtime.getDevice()), name)
        with _constants_lock:
            if key not in _constants:
                # Outside the pool: as part of a large block there, they would keep all of it.
                with cupy.cuda.using_allocator(_unpooled):
                    copy = self.upload(make())
                wait()
                _constants[key] = copy
        return _constants[key]

    def launch(self, kernel: str, count: int, *arguments: Any, cost: float = 1) -> None:
        """Run a kernel with a thread for each element, in as many launches as keep each short."""
        most = max(int(_READS_A_LAUNCH * self.multiprocessors() / cost) // _THREADS, 1) * _THREADS
        for begin in range(0, count, most):
            if begin:
                self.pace()
            span = Span(begin, min(begin + most, count))
            self.launch_blocks(
                kernel, -(-(span.end - begin) // _THREADS), _THREADS, span, *arguments
            )

    def launch_blocks(self, kernel: str, blocks: int, threads: int, *arguments: Any) -> None:
        """Launch on a one-dimensional grid, whose limit is far above that of the other two."""
        launch = Launch(compiled(kernel), (blocks,), (threads,), tuple(map(_argument, arguments)))
        if (recorded := _recorded.get()) is not None:
            recorded.append(launch)
        issue(launch)

    def multiprocessors(self) -> int:
        """How many the device has."""
        return _multiprocessors(int(cupy.cuda.runtime.getDevice()))

    def pace(self, step: int = -1) -> None:
        """Let long work in the queue finish, so that Ctrl-C and a display get their turn.

        In a loop of short steps, that happens only now and then.
        """
        if step % _QUEUED_STEPS == _QUEUED_STEPS - 1:
            wait()
        check_stopped()


GPU = Gpu()
