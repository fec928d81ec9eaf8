"""Sharing work among threads. They last for one call, so a fork inherits no pool."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from ctypes import c_int
from queue import SimpleQueue
from typing import TypeVar

from ..settings.context import holding
from ..settings.parameters import count

Item = TypeVar("Item")

_THREADS = count("threads", None, "", least=1)
_chosen: int | None = None
_team: ContextVar["Team | None"] = ContextVar("team", default=None)
_helpers: ContextVar["_Helpers | None"] = ContextVar("helpers", default=None)


class Team:
    """Threads that make calls at the same time. They share the cores, and can be stopped."""

    def __init__(self, cores: int | None = None) -> None:
        self.cores = cores or thread_count()
        self.members: dict[int, c_int] = {}  # each one's flag that cancels its kernels
        self.stopped = False

    @contextmanager
    def member(self) -> Iterator[None]:
        """Count this thread in for a while."""
        self.members[threading.get_ident()] = c_int(0)
        try:
            with holding(_team, self):
                yield
        finally:
            del self.members[threading.get_ident()]

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Leave this member's cores to the others while it waits."""
        flag = self.members.pop(threading.get_ident())
        try:
            yield
        finally:
            self.members[threading.get_ident()] = flag

    def stop(self) -> None:
        """Make the members' calls end with KeyboardInterrupt."""
        self.stopped = True
        for cancelled in list(self.members.values()):
            cancelled.value = 1


def set_threads(threads: int | None) -> None:
    """Set how many CPU threads a call may use. The result does not depend on it.

    Parameters
    ----------
    threads : int or None
        None restores the default: `GPUDIFF_THREADS`, or else every core that the process may run
        on.

    Examples
    --------
    >>> set_threads(1)
    >>> thread_count()
    1
    >>> set_threads(None)
    """
    global _chosen
    _chosen = _THREADS.check(threads)


def thread_count() -> int:
    """How many threads this call may use."""
    if team := _team.get():
        return -(-team.cores // len(team.members))
    if _chosen:
        return _chosen
    if text := os.environ.get("GPUDIFF_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"GPUDIFF_THREADS must be a whole number from 1 up, but is {text!r}.")
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_stopped() -> None:
    """Raise KeyboardInterrupt if this thread's team was stopped."""
    if (team := _team.get()) and team.stopped:
        raise KeyboardInterrupt


class _Helpers:
    """Threads that wait for tasks. Waking one is much quicker than starting one."""

    def __init__(self) -> None:
        self.tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.threads: list[threading.Thread] = []

    def start(self, task: Callable[[], None], count: int) -> None:
        """Run a task on each of `count` threads."""
        for n in range(count):
            self.tasks.put(task)
            if n == len(self.threads):
                self.threads.append(threading.Thread(target=self._serve, daemon=True))
                self.threads[n].start()

    def close(self) -> None:
        """End the threads. They are daemons, so that a Ctrl-C here cannot hang the exit."""
        for _ in self.threads:
            self.tasks.put(None)
        for thread in filter(threading.Thread.is_alive, self.threads):
            thread.join()

    def _serve(self) -> None:
        for task in iter(self.tasks.get, None):
            task()
            del task  # It holds the arrays that it worked on.


@contextmanager
def same_helpers() -> Iterator[_Helpers]:
    """Within this block, each `for_each` of this thread uses the same threads."""
    if helpers := _helpers.get():
        yield helpers
        return
    with closing(_Helpers()) as helpers, holding(_helpers, helpers):
        yield helpers


def for_each(work: Callable[[Item, c_int], None], items: Sequence[Item], *, brief: bool) -> None:
    """Call `work(item, cancelled)` on each item. An error or Ctrl-C sets `cancelled`.

    The caller joins in if each item is `brief`. Otherwise it waits, so that it hears Ctrl-C.
    """
    cancelled = c_int(0)
    pending = list(reversed(items))
    errors: list[BaseException] = []
    finished: SimpleQueue[None] = SimpleQueue()
    if team := _team.get():
        team.members[threading.get_ident()] = cancelled
        cancelled.value = team.stopped

    def drain() -> None:
        try:
            while not cancelled.value:
                try:
                    item = pending.pop()
                except IndexError:
                    return
                work(item, cancelled)
        except BaseException as error:
            errors.append(error)
            cancelled.value = 1

    def assist() -> None:
        drain()
        finished.put(None)

    joins_in = brief or threading.current_thread() is not threading.main_thread()
    spare = min(thread_count(), len(items)) - joins_in
    with same_helpers() as helpers:
        try:
            helpers.start(assist, spare)
            if joins_in:
                drain()
            for _ in range(spare):
                finished.get()
        finally:
            cancelled.value = 1
    check_stopped()
    if errors:
        raise errors[0]
