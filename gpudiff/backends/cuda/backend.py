"""The CUDA backend: gets arrays to the device, in tiles if they do not fit."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import prod

import cupy
import numpy as np

from ..compiled import restore_tile
from ..numpy import NumPy
from ..plans import Diffusion, Restoration, Window
from ..protocol import Array
from ..structs import Layout
from ..tiling import Tile, tiles
from . import operations
from .device import GPU, convert, download, mirror, upload

_MOST_STAGED = 1 << 28  # values in one pinned buffer
_RESTORE_SIDE = 2048  # A tile of this side takes about 0.8 GB.

# Takes a tile with its halo, the array for its result, and where in the tile that is.
Operation = Callable[[Array, Array, tuple[slice, ...]], None]


class Cuda:
    """The GPU backend, for one device."""

    name = "cuda"

    def __init__(self, device: int) -> None:
        self._device = device
        self._local = threading.local()

    def describe(self) -> str:
        """The device and the versions in use."""
        found = cupy.cuda.runtime.getDeviceProperties(self._device)
        nvrtc = ".".join(map(str, cupy.cuda.nvrtc.getVersion()))
        return (
            f"{found['name'].decode()}, sm_{found['major']}{found['minor']}, "
            f"CuPy {cupy.__version__}, NVRTC {nvrtc}"
        )

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        if isinstance(source, np.ndarray):
            return NumPy().survey(source)
        with self._placed(source):
            flags, found = cupy.zeros(1, np.int32), np.empty(1, np.int32)
            GPU.launch("survey", source.size, source, Layout(source), flags)
            download(flags, found)
        return bool(found[0] & 1), bool(found[0] & 2)

    def diffuse(self, plan: Diffusion, source: Array, target: Array) -> None:
        """Diffuse."""
        self._run(_cropping(partial(operations.diffuse, plan)), source, target, plan.halo)

    def filter(self, plan: Window, source: Array, target: Array) -> None:
        """Filter."""
        self._run(_cropping(partial(operations.filter_windows, plan)), source, target, plan.halo)

    def restore(self, plan: Restoration, source: Array, target: Array) -> None:
        """Denoise."""

        def operation(tile: Array, result: Array, crop: tuple[slice, ...]) -> None:
            restore_tile(GPU, plan, tile, result, tuple(part.start for part in crop))

        self._run(operation, source, target, plan.halo, _RESTORE_SIDE, plan.GRID)

    @contextmanager
    def _placed(self, source: Array) -> Iterator[None]:
        """Device arrays use the caller's stream. For host arrays each thread has its own."""
        with cupy.cuda.Device(self._device):
            if not isinstance(source, np.ndarray):
                yield
                return
            if not hasattr(self._local, "stream"):
                self._local.stream = cupy.cuda.Stream(non_blocking=True)
            with self._local.stream:
                yield

    def _run(
        self,
        operation: Operation,
        source: Array,
        target: Array,
        halo: list[int],
        side: int | None = None,
        grid: int = 1,
    ) -> None:
        """Run on the whole image, or else on tiles that shrink until one fits."""
        shape = source.shape[1:]
        sides = [min(length, side or length) for length in shape]
        with self._placed(source):
            while True:
                staged = len(source) * prod(sides) if isinstance(source, np.ndarray) else 0
                if staged <= _MOST_STAGED:
                    try:
                        for tile in tiles(shape, sides, halo, grid):
                            _run_tile(operation, source, target, tile)
                        return
                    except MemoryError as error:
                        if max(sides) <= max(max(halo) // 2, 16):
                            raise MemoryError(
                                "The GPU has too little free memory for even a small tile. "
                                "Free some, take fewer steps, or use backend 'native'."
                            ) from error
                longest = sides.index(max(sides))
                sides[longest] = -(-sides[longest] // 2)


def _run_tile(operation: Operation, source: Array, target: Array, tile: Tile) -> None:
    source, target = source[(..., *tile.outer)], target[(..., *tile.inner)]
    if isinstance(source, np.ndarray):
        result = mirror(target)
        operation(upload(source), result, tile.crop)
        download(result, target)
    else:
        operation(source, target, tile.crop)


def _cropping(whole: Callable[[Array, Array], None]) -> Operation:
    def operation(tile: Array, result: Array, crop: tuple[slice, ...]) -> None:
        if tile.shape == result.shape:
            whole(tile, result)
        else:
            with_halo = cupy.empty(tile.shape, result.dtype)
            whole(tile, with_halo)
            convert(with_halo[(..., *crop)], result)

    return operation
