"""Launches and transfers, on the current device and stream.

Only allocation, copies and our own kernels are used, so every line that runs on a GPU also runs
in the tests.
"""

from ctypes import Structure
from typing import Any

import cupy
import numpy as np

from ..protocol import Array
from ..structs import Layout, Span
from .kernels import compiled

_THREADS = 128  # in a block, unless the kernel fixes its own
_MOST_BLOCKS = 2**31 - 1


def launch_blocks(kernel: str, blocks: int, threads: int, *arguments: Any) -> None:
    """Launch on a one-dimensional grid, whose limit is far above that of the other two."""
    compiled(kernel)((blocks,), (threads,), tuple(map(_argument, arguments)))


def _argument(value: Any) -> Any:
    if isinstance(value, Structure):  # CuPy passes a NumPy array of one element by value.
        return np.frombuffer(bytes(value), f"V{len(bytes(value))}")
    return np.int64(value) if isinstance(value, int) else value


class Gpu:
    """The device that `compiled.restore_tile` and the other operations run on."""

    def floats(self, *shape: int, zeroed: bool = False) -> Array:
        """A new float32 array."""
        return (cupy.zeros if zeroed else cupy.empty)(shape, np.float32)

    def launch(self, kernel: str, count: int, *arguments: Any) -> None:
        """Run a kernel with a thread for each of `count` elements."""
        blocks = min(-(-count // _THREADS), _MOST_BLOCKS)
        launch_blocks(kernel, blocks, _THREADS, Span(0, count), *arguments)

    def stage(self, weights: np.ndarray, inputs: list[Array], outputs: list[Array]) -> None:
        """Run a trained stage: find the fluxes, then apply them."""
        (cells, noisy, state, calm), (next_cells, next_state) = inputs, outputs
        channels, w, grid = len(cells) // 4, upload(weights), calm.shape
        flux = self.floats(48 if channels == 1 else 64, *grid)
        found = (w, cells, state, calm, *grid, next_state, flux)
        self.launch(f"stage_flux<{channels}>", calm.size, *found)
        self.launch(
            f"stage_update<{channels}>", calm.size, w, cells, noisy, flux, *grid, next_cells
        )


GPU = Gpu()


def convert(source: Array, target: Array) -> Array:
    """Copy between device arrays of any strides and types."""
    GPU.launch("convert", source.size, source, Layout(source), target, Layout(target))
    return target


def _memory_order(array: np.ndarray) -> list[int]:
    return sorted(range(array.ndim), key=lambda axis: -abs(array.strides[axis]))


def _pinned(like: Array) -> np.ndarray:
    memory = cupy.cuda.alloc_pinned_memory(like.nbytes)
    return np.frombuffer(memory, like.dtype, like.size).reshape(like.shape)


def mirror(array: np.ndarray) -> Array:
    """An empty device array with its axes in the same order in memory, so copies are plain."""
    order = _memory_order(array)
    dense = cupy.empty([array.shape[axis] for axis in order], array.dtype)
    return dense.transpose(np.argsort(order).tolist())


def upload(array: np.ndarray) -> Array:
    """Copy to the device, in the array's own type."""
    order, result = _memory_order(array), mirror(array)
    staging = _pinned(array.transpose(order))
    staging[...] = array.transpose(order)
    stream = cupy.cuda.get_current_stream()
    result.data.copy_from_host_async(staging.ctypes.data, staging.nbytes, stream)
    stream.synchronize()  # The staging buffer is about to go back to its pool.
    return result


def download(array: Array, target: np.ndarray) -> None:
    """Copy from a `mirror` of `target` into it."""
    target = target.transpose(_memory_order(target))
    staging, stream = _pinned(target), cupy.cuda.get_current_stream()
    array.data.copy_to_host_async(staging.ctypes.data, staging.nbytes, stream)
    stream.synchronize()
    target[...] = staging
