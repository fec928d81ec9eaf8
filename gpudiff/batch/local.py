"""Running jobs on this machine's threads. Codecs and kernels release the GIL, so they overlap."""

import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice

from ..backends import cuda, progress, selection, threads
from ..formats.document import SizeCheck
from .meter import COPIES, Meter
from .units import Unit
from .worker import Outcomes

Finished = Generator[tuple[Unit, Outcomes], None, None]

_SHARING_A_GPU = 32  # small files in progress, which share their launches


class Budget:
    """Memory that files wait for. One that is larger than all of it runs alone."""

    def __init__(self, size: float) -> None:
        self._size = size
        self._taken = 0
        self._changed = threading.Condition()

    @contextmanager
    def account(self) -> Iterator[SizeCheck]:
        """A function that reserves memory for one file, until the block ends."""
        mine = 0

        def reserve(pixels: int, size: int) -> None:
            nonlocal mine
            with self._changed:
                self._taken = self._taken - mine
                mine = COPIES * size
                self._changed.notify_all()
                self._changed.wait_for(lambda: not self._taken or self._taken + mine <= self._size)
                self._taken += mine

        try:
            yield reserve
        finally:
            with self._changed:
                self._taken -= mine
                self._changed.notify_all()


def run_locally(
    work: Callable[[Unit, SizeCheck], Outcomes],
    units: list[Unit],
    meter: Meter,
    *,
    backend: str,
    workers: int | None,
    memory: float,
    small_files: bool,
) -> Finished:
    """Each unit's outcomes, as it finishes. Threads take the visible GPUs in turn.

    A thread's kernels use the cores of the threads that have no work, so all stay busy to the end.
    """
    gpus = selection.gpus_in_use(backend)
    # With a thread more for each GPU, the codecs keep the cores busy while others wait on it.
    usual = threads.thread_count() + gpus
    workers = workers or max(usual, _SHARING_A_GPU * gpus if small_files else 0)
    team = threads.Team()
    budget = Budget(memory * 1e6)

    def run(unit: Unit) -> tuple[Unit, Outcomes]:
        name = unit.jobs[0].input
        with (
            budget.account() as reserve,
            team.member(),
            progress.listening(partial(meter.advanced, name)),
        ):

            def admit(pixels: int, size: int) -> None:
                meter.opened(name, pixels)
                with team.waiting():
                    reserve(pixels, size)

            return unit, work(unit, admit)

    pending = iter(units)
    running: set[Future[tuple[Unit, Outcomes]]] = set()
    pool = ThreadPoolExecutor(workers, initializer=cuda.take_turn, initargs=(gpus,))
    try:
        while True:
            running |= {
                pool.submit(run, unit) for unit in islice(pending, 2 * workers - len(running))
            }
            if not running:
                return
            # On Windows, only a wait with a time limit hears Ctrl-C.
            done, running = wait(running, 0.5, FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        team.stop()
        pool.shutdown(cancel_futures=True)
