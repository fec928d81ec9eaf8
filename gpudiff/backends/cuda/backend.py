"""The CUDA backend: gets arrays to the device, in tiles if they do not fit."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import prod
from queue import LifoQueue
from typing import Any

import cupy
import numpy as np

from .. import Array, Backend, progress, selftest
from ..structs import Layout
from ..tiling import Tile, tiles
from .device import GPU, Gpu, download, mirror, using
from .memory import Memory
from .sharing import Meeting, SharedJob

STREAMS = 2  # for host arrays: one copies while the other computes
_MOST_STAGED = 1 << 28  # values in one pinned buffer
_TOO_LITTLE = (
    "The GPU has too little free memory for even a small tile. "
    "Free some, take fewer steps, or use backend 'native'."
)
_NO_TILES = (
    "The image does not fit on the GPU, and this filter cannot run in tiles, because each step "
    "takes a mean over the whole image. Free some memory, or use backend 'native'."
)

# Takes a tile's data with its halo, the array for its result, and the tile.
TileWork = Callable[[Array, Array, Tile], None]


class Cuda(Backend):
    """The GPU backend, for one device."""

    name, together = "cuda", 1 << 22

    def __init__(self, device: int) -> None:
        self.device = device
        self.memory = Memory()
        self.meeting = Meeting()
        self._first_use = selftest.FirstUse(self.name)
        self._streams: LifoQueue[Any] = LifoQueue()  # The last one used has its memory pooled.
        with cupy.cuda.Device(device):
            for _ in range(STREAMS):
                self._streams.put(cupy.cuda.Stream(non_blocking=True))

    def describe(self) -> str:
        """The device and the versions in use."""
        found = cupy.cuda.runtime.getDeviceProperties(self.device)
        with cupy.cuda.Device(self.device):
            total = cupy.cuda.runtime.memGetInfo()[1]
        nvrtc = ".".join(map(str, cupy.cuda.nvrtc.getVersion()))
        return (
            f"{found['name'].decode()}, sm_{found['major']}{found['minor']}, "
            f"{total / 1e9:.0f} GB, "
            f"CuPy {cupy.__version__}, NVRTC {nvrtc}"
        )

    def check(self, key: Hashable, name: str, test: Callable[[], str | None]) -> None:
        """Run a self-test once. The calling thread must hold none of the backend's streams."""
        with cupy.cuda.Device(self.device):
            self._first_use(key, name, test)

    def room(self) -> int:
        """The bytes that a tile can have."""
        with cupy.cuda.Device(self.device):
            return self.memory.room()

    def try_together(self, request: SharedJob) -> bool:
        """Whether a small job was done together with those of other threads."""
        return not self._first_use.running and self.meeting.try_together(request)

    @contextmanager
    def keeping_memory(self) -> Iterator[None]:
        """Within this block, the pool is emptied only if a tile needs the room."""
        self.memory.batches.append(self)
        try:
            yield
        finally:
            self.memory.batches.pop()
            with cupy.cuda.Device(self.device):
                self.memory.give_back()

    @contextmanager
    def all_at_once(self, source: Array, advice: str) -> Iterator[None]:
        """Hold a stream for work that has no tiles. A MemoryError gets the `advice`."""
        with self.placed(source):
            try:
                yield
            except MemoryError as error:
                raise MemoryError(advice) from error
            finally:
                self.memory.give_back()

    def kernels(self) -> Gpu:
        """Where the kernels that all compiled backends share can run."""
        return GPU

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        if isinstance(source, np.ndarray):
            return super().survey(source)
        with self.placed(source):
            flags = cupy.zeros(1, np.int32)
            GPU.launch("survey", source.size, source, Layout(source), flags)
            (found,) = GPU.download(flags)
        return bool(found & 1), bool(found & 2)

    @contextmanager
    def on_host(self, source: Array, target: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The source's values on the host, and an array there whose values end up in the target."""
        if isinstance(source, np.ndarray):
            yield source, target
            return
        values, result = (np.empty(each.shape, each.dtype) for each in (source, target))
        parts = list(np.ndindex(source.shape[:-4]))  # A kernel takes at most four axes.
        with self.placed(source):
            for part in parts:
                packed = GPU.convert(source[part], cupy.empty(source[part].shape, source.dtype))
                values[part] = GPU.download(packed)
        yield values, result
        with self.placed(source):
            for part in parts:
                GPU.convert(GPU.upload(result[part]), target[part])

    @contextmanager
    def placed(self, source: Array) -> Iterator[None]:
        """Device arrays use the caller's stream. Host arrays wait for one of ours."""
        with cupy.cuda.Device(self.device):
            if not isinstance(source, np.ndarray):
                yield
                return
            stream = self._streams.get()
            try:
                with using(stream):
                    yield
            finally:
                self._streams.put(stream)

    def in_tiles(
        self,
        work: TileWork,
        source: Array,
        target: Array,
        sides: list[int],
        halo: list[int],
        divisible: list[bool],
        cost: int,
        grid: Sequence[int] = (),
    ) -> None:
        """Work on tiles that shrink, on the axes that are `divisible`, until one fits.

        The `cost` is the bytes of device memory for each value of a tile.
        """
        on_host = isinstance(source, np.ndarray)
        free = self.room()
        sides = [min(pair) for pair in zip(sides, source.shape, strict=True)]
        while True:
            room = [
                side / max(h // 2, 16) * may
                for side, h, may in zip(sides, halo, divisible, strict=True)
            ]
            values = prod(
                map(min, zip(np.add(sides, 2 * np.array(halo)).tolist(), source.shape, strict=True))
            )
            fits = values * cost <= free and (values <= _MOST_STAGED or not on_host)
            if fits or max(room) <= 1:
                try:
                    pieces = tiles(source.shape, sides, halo, grid)
                    overlapped = on_host and STREAMS * values * cost <= free
                    self._run_tiles(work, source, target, pieces, values * cost, overlapped)
                    return
                except MemoryError as error:
                    if max(room) <= 1:
                        raise MemoryError(_TOO_LITTLE if any(divisible) else _NO_TILES) from error
                finally:
                    with cupy.cuda.Device(self.device):
                        self.memory.give_back()
            longest = room.index(max(room))
            sides[longest] = -(-sides[longest] // 2)

    def _run_tiles(
        self,
        work: TileWork,
        source: Array,
        target: Array,
        pieces: list[Tile],
        size: int,
        overlapped: bool,
    ) -> None:
        def run(tile: Tile) -> None:
            with self.placed(source), self.memory.reserved(size):
                if isinstance(source, np.ndarray):
                    result = mirror(target[tile.inner])
                    work(GPU.upload(source[tile.outer]), result, tile)
                    download(result, target[tile.inner])
                else:
                    work(source[tile.outer], target[tile.inner], tile)

        if len(pieces) == 1 or not overlapped:
            progress.each(pieces, run)
        else:
            progress.each_in(ThreadPoolExecutor(STREAMS), pieces, run)
