"""Running jobs on this machine's threads. Codecs and kernels release the GIL, so they overlap."""

import threading
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from statistics import median
from typing import Any

from ..arrays.heap import reuse_freed_memory
from ..backends import cuda, progress, selection, threads
from ..formats.document import SizeCheck
from .meter import COPIES, Meter
from .units import Unit
from .worker import Outcomes

Finished = Generator[tuple[Unit, Outcomes], None, None]

_SHARING_A_GPU = 32  # small files in progress, which share their launches
_SMALL_FILE, _SMALL_PICTURE = 1 << 20, 1 << 21  # bytes on disk, and pixels


class Budget:
    """Memory that files wait for. One that is larger than all of it runs alone."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._taken = 0
        self._changed = threading.Condition()

    @contextmanager
    def account(self) -> Iterator[Callable[[int, Callable[[], None]], None]]:
        """A function that reserves memory for one file, until the block ends."""
        mine = 0

        def reserve(size: int, before_waiting: Callable[[], None]) -> None:
            nonlocal mine
            with self._changed:
                self._taken = self._taken - mine
                mine = COPIES * size
                self._changed.notify_all()
                while self._taken and self._taken + mine > self._size:
                    before_waiting()
                    self._changed.wait()
                self._taken += mine

        try:
            yield reserve
        finally:
            with self._changed:
                self._taken -= mine
                self._changed.notify_all()


@contextmanager
def _announcing(gpus: int, small: bool) -> Iterator[Callable[[], None]]:
    """Tell this thread's GPU that a small picture is coming. The function takes that back."""
    gpu: Any = selection.if_allowed("cuda") if gpus and small else None
    announce: Any = gpu.meeting.announce if gpu else lambda _: None
    announce(True)
    try:
        yield partial(announce, False)
    finally:
        announce(False)


def run_locally(
    work: Callable[[Unit, SizeCheck], Outcomes],
    units: list[Unit],
    meter: Meter,
    *,
    backend: str,
    workers: int | None,
    memory: float,
    sizes: Mapping[str, int],
) -> Finished:
    """Each unit's outcomes, as it finishes. Threads take the visible GPUs in turn.

    `sizes` has each unit's bytes, by its first name. A thread's kernels use the cores of those
    that have no work, so all stay busy to the end.
    """
    mostly_small = median(sizes.values()) < _SMALL_FILE
    if mostly_small:
        reuse_freed_memory()
    gpus = selection.gpus_in_use(backend)
    # With a thread more for each GPU, the codecs keep the cores busy while others wait on it.
    usual = threads.thread_count() + gpus
    sharing = _SHARING_A_GPU * gpus if mostly_small else 0
    workers = workers or max(usual, sharing)
    team = threads.Team()
    budget = Budget(memory * 1e6)

    # The first files start together, so that each is announced before any goes to the GPU.
    first = {unit.jobs[0].input for unit in units[:workers]} if sharing else set()
    start = threading.Barrier(len(first) or 1)

    def run(unit: Unit) -> tuple[Unit, Outcomes]:
        name = unit.jobs[0].input
        with (
            _announcing(gpus, sizes[name] < _SMALL_FILE and not unit.video) as stay_away,
            budget.account() as reserve,
            team.member(),
            progress.listening(partial(meter.advanced, name)),
        ):

            def admit(pixels: int, size: int) -> None:
                meter.opened(name, pixels)
                if pixels > _SMALL_PICTURE:
                    stay_away()
                with team.waiting():
                    reserve(size, stay_away)

            if name in first:
                start.wait()
            return unit, work(unit, admit)

    pending = iter(units)
    running: set[Future[tuple[Unit, Outcomes]]] = set()
    with ExitStack() as stack:
        backends: list[Any] = [selection.if_allowed("cuda", n) for n in range(gpus)]
        for gpu in filter(None, backends):
            stack.enter_context(gpu.keeping_memory())
        pool = ThreadPoolExecutor(workers, initializer=cuda.take_turn, initargs=(gpus,))
        stack.callback(pool.shutdown, cancel_futures=True)
        stack.callback(team.stop)
        stack.callback(start.abort)
        while True:
            running |= {
                pool.submit(run, unit) for unit in islice(pending, 2 * workers - len(running))
            }
            if not running:
                return
            # On Windows, only a wait with a time limit hears Ctrl-C.
            done, running = wait(running, 0.5, FIRST_COMPLETED)
            yield from (future.result() for future in done)
