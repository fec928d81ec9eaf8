"""Letting the small pictures of several threads share their launches.

One small picture leaves most of a GPU idle. So a batch's worker says that it is coming when it
starts on a small file. It brings its picture here, and waits for those who have said so too. One of
them then runs all. Nobody waits for a thread that has other work, or another GPU.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import progress
from ..threads import check_stopped
from ..tiling import in_groups

_PATIENCE = 0.5  # seconds without news, after which those who are coming are taken to be stuck


@dataclass(eq=False)
class SharedJob:
    """A job that may run with others of its `kind`, at most `most` at a time."""

    job: Any
    kind: Hashable
    most: int
    run: Callable[[list[Any]], None]
    taken: bool = False
    over: bool = False
    done: bool = False


class Meeting:
    """Where the threads that use one device wait for each other."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[SharedJob] = []
        self._coming: set[int] = set()  # threads

    def announce(self, coming: bool) -> None:
        """Say whether this thread is about to bring a job."""
        with self._changed:
            (self._coming.add if coming else self._coming.discard)(threading.get_ident())
            self._changed.notify_all()

    def try_together(self, request: SharedJob) -> bool:
        """Whether the job was done with others. If not, it must run alone, and fail alone."""
        if threading.get_ident() not in self._coming:
            return False
        if group := self._wait(request):
            try:
                self._run(group)
            finally:
                with self._changed:
                    for each in group:
                        each.over = True
                    self._changed.notify_all()
        check_stopped()
        return request.done

    def _wait(self, request: SharedJob) -> list[SharedJob]:
        """The requests that this thread is to run, or none if another thread ran its own."""
        with self._changed:
            self._waiting.append(request)
            self.announce(False)
            while not request.taken and self._coming and not self._is_full():
                if not self._changed.wait(_PATIENCE):
                    break
            if request.taken:
                self._changed.wait_for(lambda: request.over)
                return []
            group, self._waiting = self._waiting, []
            for each in group:
                each.taken = True
            return group

    def _is_full(self) -> bool:
        return sum(1 / each.most for each in self._waiting) > 0.999

    def _run(self, requests: list[SharedJob]) -> None:
        """If a group fails, each of its jobs will run alone, and meet its own error or none."""
        alike = defaultdict(list)
        for request in requests:
            alike[request.kind].append(request)
        for group in (g for same in alike.values() for g in in_groups(same, same[0].most)):
            if len(group) > 1:
                with suppress(Exception), progress.listening(None):
                    group[0].run([each.job for each in group])
                    for each in group:
                        each.done = True
