"""Letting the small pictures of several threads share their launches.

One small picture leaves most of a GPU idle. So each worker of a batch brings its picture here, and
waits until the others have brought theirs. One of them then runs all.
"""

import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from .. import progress
from ..protocol import Restore
from ..threads import check_stopped, team_size
from ..tiling import in_groups

_PATIENCE = 0.5  # seconds without an arrival. The others may be busy with something long.
_POLL = 0.01  # seconds between looks at whether workers have left


@dataclass(eq=False)
class _Request:
    job: Restore
    taken: bool = False
    over: bool = False
    done: bool = False


class Meeting:
    """Where the threads that use one device wait for each other."""

    def __init__(self, restore: Callable[[list[Restore]], None], most_values: int) -> None:
        self._restore = restore
        self._most_values = most_values
        self._changed = threading.Condition()
        self._waiting: list[_Request] = []

    def try_together(self, job: Restore) -> bool:
        """Whether the job was done with others. If not, it must run alone, and fail alone."""
        request = _Request(job)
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

    def _wait(self, request: _Request) -> list[_Request]:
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
        values = sum(each.job.source.size for each in self._waiting)
        return len(self._waiting) >= team_size() or values >= self._most_values

    def _run(self, requests: list[_Request]) -> None:
        alike = defaultdict(list)
        for request in requests:
            plan, source, target, _ = request.job
            alike[plan.model, source.shape, source.dtype, target.dtype].append(request)
        for same in alike.values():
            plan, source, *_ = same[0].job
            for group in in_groups(same, plan, source.size, self._most_values):
                if len(group) > 1 and self._succeeds([each.job for each in group]):
                    for each in group:
                        each.done = True

    def _succeeds(self, jobs: list[Restore]) -> bool:
        try:
            with progress.listening(None):
                self._restore(jobs)
        except Exception:  # Alone, each job will meet its own error, or none.
            return False
        return True
