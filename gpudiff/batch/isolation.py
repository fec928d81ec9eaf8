"""A codec that crashes takes the whole process with it. The next run must not end the same way.

So a run lists the files that it is working on. If it dies, the next run gives each of those a
process of its own, names the one that crashes, and finishes the others.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..backends import BackendError
from ..backends.threads import check_stopped
from ..formats.document import SizeCheck
from .manifest import IN_PROGRESS
from .units import Unit
from .worker import Outcomes

Work = Callable[[Unit, SizeCheck | None], Outcomes]
_CHILD = "import sys; sys.path[:] = sys.argv[2:]; from {} import serve; serve(sys.argv[1])"
_CRASHED = (
    "The process that worked on it alone was ended ({}), by a codec's crash or for lack of memory. "
    "Convert it to another format first, or leave it out with --exclude."
)


class _Journal:
    """Each line has a file's name, and whether work on it has begun or ended."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self.suspects: set[str] = set()
        with suppress(OSError):
            for line in path.read_text("ascii", "replace").splitlines():
                with suppress(ValueError, TypeError):
                    name, begun = json.loads(line)
                    (self.suspects.add if begun else self.suspects.discard)(name)

    def note(self, name: str, *, begun: bool) -> None:
        # If the disk is full, writing the output will say so.
        with self._lock, suppress(OSError), self._path.open("a", encoding="ascii") as file:
            file.write(f"\n{json.dumps([name, begun])}")

    def close(self) -> None:
        """Keep only the names of the files that may still crash."""
        with suppress(OSError):
            self._path.unlink()
        for name in self.suspects:
            self.note(name, begun=True)


@contextmanager
def guarding(work: Work, source: Path, destination: Path) -> Iterator[Work]:
    """The same work, which leaves a trace if the process dies."""
    journal = _Journal(destination / IN_PROGRESS)
    journal.suspects = {name for name in journal.suspects if (source / str(name)).exists()}

    def guarded(unit: Unit, reserve: SizeCheck | None) -> Outcomes:
        name = unit.jobs[0].input
        if name not in journal.suspects:
            journal.note(name, begun=True)
            try:
                return work(unit, reserve)
            finally:
                journal.note(name, begun=False)
        outcomes, status = _in_its_own_process(work, unit)
        if outcomes is None:
            cause = f"signal {-status}" if status < 0 else f"status {status}"
            return [_CRASHED.format(cause)] * len(unit.jobs)
        journal.suspects.discard(name)
        return outcomes

    try:
        yield guarded
    finally:
        journal.close()


def _in_its_own_process(work: Work, unit: Unit) -> tuple[Outcomes | None, int]:
    with tempfile.TemporaryDirectory() as folder:
        (exchange := Path(folder, "work")).write_bytes(pickle.dumps((work, unit)))
        command = [sys.executable, "-c", _CHILD.format(__name__), str(exchange), *sys.path]
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as child:
            try:
                while child.poll() is None:
                    check_stopped()
                    with suppress(subprocess.TimeoutExpired):
                        child.wait(0.2)
            finally:
                child.kill()
        outcomes = None if child.returncode else pickle.loads(exchange.read_bytes())
    if isinstance(outcomes, Exception):
        raise outcomes
    return outcomes, child.returncode


def serve(exchange: str) -> None:
    """Do the work that is pickled in a file, and put its outcomes there."""
    work, unit = pickle.loads(Path(exchange).read_bytes())
    try:
        outcomes = work(unit, None)
    except BackendError as error:
        outcomes = error
    Path(exchange).write_bytes(pickle.dumps(outcomes))
