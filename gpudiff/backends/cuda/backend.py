"""The CUDA backend: gets arrays to the device, in tiles if they do not fit."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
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
from ..compiled.frame_merging import Steps
from ..compiled.restoration import launches_of, restore_tile, tables
from ..compiled.statistics import Groups
from ..compiled.structs import Layout
from ..numpy.backend import NumPy
from ..plans import Diffusion, Flow, Series, Window
from ..protocol import Array, Backend, Restore, work_type
from ..samples import Questions
from ..series import frames
from ..threads import team_size
from ..tiling import Tile, cut, restoration_sides, tiles
from . import operations, replay
from .device import GPU, Gpu, convert, download, mirror, upload, using
from .memory import Memory
from .samples import GpuSamples
from .sharing import Meeting

STREAMS = 2  # for host arrays: one copies while the other computes
_MOST_STAGED = 1 << 28  # values in one pinned buffer
_MOST_READS = 1 << 20  # by one thread, which waits for each of them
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
_NO_WINDOW = (
    "The GPU has too little free memory for a window of these frames. "
    "Free some, or use backend 'native'."
)

# Takes a tile's data with its halo, the array for its result, and the tile.
Operation = Callable[[Array, Array, Tile], None]


def _restore_whole(key: Hashable, job: Restore, tile: Tile) -> None:
    """Nothing waits for the result, so only the same stream may use these arrays next."""
    stream = cupy.cuda.get_current_stream()

    def launch(_source: Array, _target: Array, uploaded: Array) -> Any:
        restore_tile(GPU, [job], tile.crop, uploaded)
        return stream  # While the recording holds it, no other stream gets its handle.

    thread = threading.get_ident() if stream.ptr == cupy.cuda.Stream.ptds.ptr else None
    arrays = (job.source, job.target)
    replay.launched(
        (key, repr(tile), stream.ptr, thread), launch, arrays, tables(GPU, [job])
    ).release()


class Cuda:
    """The GPU backend, for one device."""

    name, together = "cuda", 1 << 22

    def __init__(self, device: int, on_cpu: Callable[[], Backend]) -> None:
        self.device = device
        self._on_cpu = on_cpu
        self._memory = Memory()
        self._meeting = Meeting(self._restore, self.together)
        self.check = selftest.FirstUse(self)
        self._streams: SimpleQueue[Any] = SimpleQueue()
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

    def check_estimate(self) -> None:
        """Compare the kernels that examine a sample with NumPy, once."""
        with cupy.cuda.Device(self.device):
            self.check.estimate(self.examine, network=True)

    def examine(self, planes: Array, groups: Groups, questions: Questions) -> GpuSamples:
        """Examine samples, on the current device and stream."""
        return GpuSamples(GPU.nearby(planes), groups, questions)

    def kernels(self) -> Gpu:
        """Where the kernels that all compiled backends share can run."""
        return GPU

    def survey(self, source: Array) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        if isinstance(source, np.ndarray):
            return NumPy().survey(source)
        with self._placed(source):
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
        with self._placed(source):
            for part in parts:
                packed = convert(source[part], cupy.empty(source[part].shape, source.dtype))
                values[part] = GPU.download(packed)
        yield values, result
        with self._placed(source):
            for part in parts:
                convert(upload(result[part]), target[part])

    def diffuse(self, plan: Diffusion, source: Array, target: Array) -> None:
        """Diffuse."""
        self._run_plain(operations.diffuse, plan, source, target, _PLAIN_BYTES)

    def filter(self, plan: Window, source: Array, target: Array) -> None:
        """Filter. If even one pixel would outlast a display's watchdog, the CPU does it."""
        if operations.window_reads(plan, work_type(source.dtype)) <= _MOST_READS:
            self._run_plain(operations.filter_windows, plan, source, target, _PLAIN_BYTES)
        else:
            with self.on_host(source, target) as arrays:
                self._on_cpu().filter(plan, *arrays)

    def flow(self, plan: Flow, source: Array, target: Array) -> None:
        """Run a filter with a 3 x 3 stencil."""
        self._run_plain(partial(flows.flow, GPU), plan, source, target, _FLOW_BYTES)

    def restore(self, jobs: list[Restore]) -> None:
        """Denoise small images together, with other threads' too, or a large one in tiles."""
        plan, source, _, variance = jobs[0]
        self.check(plan, source)
        lone = len(jobs) == 1 and isinstance(source, np.ndarray) and variance is None
        small = 2 * source.size <= self.together and not plan.halo[0]
        shares = lone and small and team_size() > 1 and not self.check.running
        if not (shares and self._meeting.try_together(jobs[0])):
            self._restore(jobs)

    def _restore(self, jobs: list[Restore]) -> None:
        plan, source, target, _ = jobs[0]
        cost = _RESTORE_BYTES // (2 if len(plan.limits) == 3 else 1)
        cost *= 2 if plan.pattern else 1  # Each value of a mosaic becomes three.
        if len(jobs) > 1:
            self._restore_together(jobs, len(jobs) * source.size * cost)
            return

        def operation(data: Array, result: Array, tile: Tile) -> None:
            job = cut(jobs[0], tile)._replace(source=data, target=result)
            if isinstance(job.variance, np.ndarray):
                job = job._replace(variance=upload(job.variance))
            if data.shape == source.shape and (key := launches_of(job)):
                _restore_whole(key, job, tile)
            else:
                restore_tile(GPU, [job], tile.crop)

        sides = restoration_sides(plan, source.shape, _RESTORE_SIDE)
        divisible = [len(source) > len(plan.limits), True, True]
        self._run(operation, source, target, sides, plan.halo, divisible, cost, plan.grid)

    def series(self, plan: Series, source: Array, target: Array) -> None:
        """Keep a window of frames on the device. Frames on the host go up and down one by one."""
        self.check(plan, source)
        # A self-test needs a stream of its own, so all of them come before this call takes one.
        for each in {(p.model, p.steep): p for p in (*plan.frames, *plan.backgrounds)}.values():
            self.check(each, source)
        channels = len(plan.frames[0].limits)
        with self._placed(source):
            try:
                steps = Steps(GPU, channels, source.shape[1] // channels)
                frames.denoise(steps, self.restore, self.together, plan, source, target)
            except MemoryError as error:
                raise MemoryError(_NO_WINDOW) from error
            finally:
                self._memory.give_back()

    def _restore_together(self, jobs: list[Restore], size: int) -> None:
        plans, sources, targets, _ = zip(*jobs, strict=True)
        whole = [slice(0, length) for length in sources[0].shape]
        with cupy.cuda.Device(self.device):
            if size > self._memory.room():
                halves = jobs[: len(jobs) // 2], jobs[len(jobs) // 2 :]
                progress.each(halves, self._restore)
                return
        with self._placed(sources[0]), self._memory.reserved(size):
            if isinstance(sources[0], np.ndarray):
                data = upload(np.stack(sources))
                results = cupy.empty(data.shape, targets[0].dtype)
                restore_tile(GPU, list(map(Restore, plans, data, results)), whole)
                for target, result in zip(targets, GPU.download(results), strict=True):
                    target[...] = result
                del data, results
            else:
                restore_tile(GPU, jobs, whole)
            self._memory.give_back()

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
        divisible = [False] + [not plan.needs_whole_image(len(plan.halo))] * len(plan.halo)
        self._run(operation, source, target, list(source.shape), [0, *plan.halo], divisible, cost)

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

    def _run(
        self,
        operation: Operation,
        source: Array,
        target: Array,
        sides: list[int],
        halo: list[int],
        divisible: list[bool],
        cost: int,
        grid: Sequence[int] = (),
    ) -> None:
        """Run on tiles that shrink, on the axes that are `divisible`, until one fits."""
        with cupy.cuda.Device(self.device):
            on_host = isinstance(source, np.ndarray)
            free = self._memory.room()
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
                    self._run_tiles(operation, source, target, pieces, values * cost, overlapped)
                    return
                except MemoryError as error:
                    if max(room) <= 1:
                        raise MemoryError(_TOO_LITTLE if any(divisible) else _NO_TILES) from error
                finally:
                    with cupy.cuda.Device(self.device):
                        self._memory.give_back()
            longest = room.index(max(room))
            sides[longest] = -(-sides[longest] // 2)

    def _run_tiles(
        self,
        operation: Operation,
        source: Array,
        target: Array,
        pieces: list[Tile],
        size: int,
        overlapped: bool,
    ) -> None:
        def work(tile: Tile) -> None:
            with self._placed(source), self._memory.reserved(size):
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
