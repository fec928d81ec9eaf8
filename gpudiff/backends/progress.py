"""Telling a listener how much of a long call is done, and stopping that call between its parts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from ..settings.context import holding
from .threads import check_stopped

Item = TypeVar("Item")
# It is called with the share that is done, from 0 to 1.
Listener = Callable[[float], object]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listening(listener: Listener | None) -> AbstractContextManager[Listener | None]:
    """Report the progress of this thread's calls to `listener`."""
    return holding(_listener, listener)


def listener() -> Listener:
    """What reports on the part of the work that this thread is in."""
    return _listener.get() or (lambda share: None)


@contextmanager
def part(done: float, count: float, length: float = 1) -> Iterator[None]:
    """Work on the next `length` of `count` equal parts. Parts may have parts of their own."""
    report = listener()
    check_stopped()
    with listening(lambda share: report(min((done + share * length) / count, 1))):
        yield
    report(min((done + length) / count, 1))


def each(items: Sequence[Item], work: Callable[[Item], object]) -> None:
    """Call `work` on each item, as one part."""
    for done, item in enumerate(items):
        with part(done, len(items)):
            work(item)


def each_in(pool: Executor, items: Sequence[Item], work: Callable[[Item], object]) -> None:
    """Call `work` on each item, on a pool's threads. The pool ends then, or at the first error."""
    try:
        each([pool.submit(work, item) for item in items], lambda future: future.result())
    finally:
        pool.shutdown(cancel_futures=True)
