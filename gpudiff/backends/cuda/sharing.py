"""Letting the small pictures of several threads share their launches.

One small picture leaves most of a GPU idle. So each worker of a batch brings its picture here, and
waits until the others have brought theirs. One of them then runs all.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .. import progress
from ..threads import check_stopped, team_size
from ..tiling import in_groups

_PATIENCE = 0.5  # seconds without an arrival. The others may be busy with something long.
_POLL = 0.01  # seconds between looks at whether workers have left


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

    def try_together(self, request: SharedJob) -> bool:
        """Whether the job was done with others. If not, it must run alone, and fail alone."""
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
            waited = 0.0
            while not request.taken:
                latest = self._waiting[-1] is request
                if latest and (waited >= _PATIENCE or self._is_complete()):
                    group, self._waiting = self._waiting, []
                    for each in group:
                        each.taken = True
                    return group
                self._changed.wait(_POLL if latest else None)
                waited += _POLL
            self._changed.wait_for(lambda: request.over)
        return []

    def _is_complete(self) -> bool:
        full = sum(1 / each.most for each in self._waiting) > 0.999
        return len(self._waiting) >= team_size() or full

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
