"""Running jobs on this machine's threads. Codecs and kernels release the GIL, so they overlap."""

import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import count, islice

from ..backends import cuda, selection, threads
from ..files.document import Admit
from .discovery import Job
from .worker import Staged

Outcomes = Generator[tuple[Job, Staged | str], None, None]

_COPIES = 6  # A file in progress takes about this many times its decoded size.


class Budget:
    """Memory that files wait for. One that is larger than all of it runs alone."""

    def __init__(self, size: float) -> None:
        self._size, self._taken = size, 0
        self._changed = threading.Condition()

    @contextmanager
    def account(self) -> Iterator[Admit]:
        """A function that reserves memory for one file, until the block ends."""
        mine = 0

        def reserve(pixels: int, size: int) -> None:
            nonlocal mine
            with self._changed:
                self._taken, mine = self._taken - mine, _COPIES * size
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
    work: Callable[[Job, Admit], Staged | str],
    jobs: list[Job],
    *,
    backend: str,
    workers: int | None,
    memory: float,
) -> Outcomes:
    """Each job's outcome, as it finishes. Threads take the visible GPUs in turn."""
    gpus = selection.gpu_count() if selection.select(backend).name == "cuda" else 0
    # With a thread more for each GPU, the codecs keep the cores busy while others wait on it.
    workers = workers or threads.thread_count() + gpus
    crew, budget, turns = threads.Crew(), Budget(memory * 1e6), count()

    def start_thread() -> None:
        if gpus:
            cuda.preferred.set(next(turns) % gpus)

    def run(job: Job) -> tuple[Job, Staged | str]:
        with budget.account() as reserve, crew.member():
            return job, work(job, reserve)

    pending = iter(jobs)
    running: set[Future[tuple[Job, Staged | str]]] = set()
    pool = ThreadPoolExecutor(workers, initializer=start_thread)
    try:
        while True:
            running |= {
                pool.submit(run, job) for job in islice(pending, 2 * workers - len(running))
            }
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        crew.stop()
        pool.shutdown(cancel_futures=True)
