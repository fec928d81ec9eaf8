"""The CUDA backend: gets arrays to the device, in tiles if they do not fit."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from math import prod
from queue import SimpleQueue
from typing import Any

import cupy
import numpy as np

from .. import progress, selftest
from ..compiled import flows
from ..compiled.restoration import restore_tile
from ..compiled.structs import Layout
from ..numpy import NumPy
from ..plans import Diffusion, Flow, Restoration, Window, for_part, needs_whole_image
from ..protocol import Array
from ..tiling import Tile, restoration_sides, tiles
from . import operations
from .device import GPU, convert, download, mirror, upload, using

STREAMS = 2  # for host arrays: one copies while the other computes
_MOST_STAGED = 1 << 28  # values in one pinned buffer
_RESTORE_SIDE = 2048
# Bytes of device memory for each value of a tile, roughly and generously.
_RESTORE_BYTES, _FLOW_BYTES, _PLAIN_BYTES = 128, 64, 24
_TOO_LITTLE = (
    "The GPU has too little free memory for even a small tile. "
    "Free some, take fewer steps, or use backend 'native'."
)
_NO_TILES = (
    "The image does not fit on the GPU, and this filter cannot run in tiles, because each step "
    "takes a mean over the whole image. Free some memory, or use backend 'native'."
)

# Takes a tile's data with its halo, the array for its result, and the tile.
Operation = Callable[[Array, Array, Tile], None]


class Cuda:
    """The GPU backend, for one device."""

    name = "cuda"

    def __init__(self, device: int) -> None:
        self.device = device
        self.check = selftest.FirstUse(self)
        self._streams: SimpleQueue[Any] = SimpleQueue()
        with cupy.cuda.Device(device):
            for _ in range(STREAMS):
                self._streams.put(cupy.cuda.Stream(non_blocking=True))

    def describe(self) -> str:
        """The device and the versions in use."""
        found = cupy.cuda.runtime.getDeviceProperties(self.device)
        nvrtc = ".".join(map(str, cupy.cuda.nvrtc.getVersion()))
        return (
            f"{found['name'].decode()}, sm_{found['major']}{found['minor']}, "
            f"{self._memory()[1] / 1e9:.0f} GB, "
            f"CuPy {cupy.__version__}, NVRTC {nvrtc}"
        )

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        if isinstance(source, np.ndarray):
            return NumPy().survey(source)
        with self._placed(source):
            flags = cupy.zeros(1, np.int32)
            GPU.launch("survey", source.size, source, Layout(source), flags)
            (found,) = GPU.download(flags)
        return bool(found & 1), bool(found & 2)

    def diffuse(self, plan: Diffusion, source: Array, target: Array) -> None:
        """Diffuse."""
        self._run_plain(operations.diffuse, plan, source, target, _PLAIN_BYTES)

    def filter(self, plan: Window, source: Array, target: Array) -> None:
        """Filter."""
        self._run_plain(operations.filter_windows, plan, source, target, _PLAIN_BYTES)

    def flow(self, plan: Flow, source: Array, target: Array) -> None:
        """Run a filter with a 3 x 3 stencil."""
        self._run_plain(partial(flows.flow, GPU), plan, source, target, _FLOW_BYTES)

    def restore(self, plan: Restoration, source: Array, target: Array) -> None:
        """Denoise."""

        def operation(data: Array, result: Array, tile: Tile) -> None:
            part: Any = for_part(plan, tile.outer)
            restore_tile(GPU, part, data, result, tile.crop)

        self.check(plan, source)
        sides = restoration_sides(plan, source.shape, _RESTORE_SIDE)
        cut = [len(source) > len(plan.limits), True, True]
        cost = _RESTORE_BYTES // (2 if len(plan.limits) == 3 else 1)
        self._run(operation, source, target, sides, plan.halo, cut, cost, plan.grid)

    def _run_plain(
        self,
        whole: Callable[[Any, Array, Array], None],
        plan: Diffusion | Window | Flow,
        source: Array,
        target: Array,
        cost: int,
    ) -> None:
        def operation(data: Array, result: Array, tile: Tile) -> None:
            if data.shape == result.shape:
                whole(plan, data, result)
            else:
                whole(plan, data, with_halo := cupy.empty(data.shape, result.dtype))
                convert(with_halo[tile.crop], result)

        self.check(plan, source)
        cut = [False] + [not needs_whole_image(plan)] * len(plan.halo)
        self._run(operation, source, target, list(source.shape), [0, *plan.halo], cut, cost)

    @contextmanager
    def _placed(self, source: Array) -> Iterator[None]:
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

    def _memory(self) -> tuple[int, int]:
        """Free and total bytes. Windows spills to slow system memory, so failure is no guide."""
        with cupy.cuda.Device(self.device):
            free, total = cupy.cuda.runtime.memGetInfo()
            return free + cupy.get_default_memory_pool().free_bytes(), total

    def _run(
        self,
        operation: Operation,
        source: Array,
        target: Array,
        sides: list[int],
        halo: list[int],
        cut: list[bool],
        cost: int,
        grid: Sequence[int] = (),
    ) -> None:
        """Run on tiles that shrink, on the axes that may be `cut`, until one fits."""
        on_host, free = isinstance(source, np.ndarray), self._memory()[0]
        sides = [min(pair) for pair in zip(sides, source.shape, strict=True)]
        while True:
            room = [
                side / max(h // 2, 16) * may for side, h, may in zip(sides, halo, cut, strict=True)
            ]
            values = prod(
                map(min, zip(np.add(sides, 2 * np.array(halo)).tolist(), source.shape, strict=True))
            )
            fits = values * cost <= free and (values <= _MOST_STAGED or not on_host)
            if fits or max(room) <= 1:
                try:
                    pieces = tiles(source.shape, sides, halo, grid)
                    overlapped = on_host and STREAMS * values * cost <= free
                    self._run_tiles(operation, source, target, pieces, overlapped)
                    return
                except MemoryError as error:
                    if max(room) <= 1:
                        raise MemoryError(_TOO_LITTLE if any(cut) else _NO_TILES) from error
            longest = room.index(max(room))
            sides[longest] = -(-sides[longest] // 2)

    def _run_tiles(
        self,
        operation: Operation,
        source: Array,
        target: Array,
        pieces: list[Tile],
        overlapped: bool,
    ) -> None:
        def work(tile: Tile) -> None:
            with self._placed(source):
                if isinstance(source, np.ndarray):
                    result = mirror(target[tile.inner])
                    operation(upload(source[tile.outer]), result, tile)
                    download(result, target[tile.inner])
                else:
                    operation(source[tile.outer], target[tile.inner], tile)

        if len(pieces) == 1 or not overlapped:
            progress.each(pieces, work)
            return
        pool = ThreadPoolExecutor(STREAMS)
        try:
            progress.each([pool.submit(work, tile) for tile in pieces], lambda job: job.result())
        finally:
            pool.shutdown(cancel_futures=True)
