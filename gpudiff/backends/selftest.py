"""Checking each kernel once, before it sees a user's image."""

import threading
from collections.abc import Callable

from . import BackendError, progress

_ADVICE = "Use another backend, and report the output of `gpudiff doctor --json`."


class MismatchError(BackendError):
    """A backend runs, but gives a wrong result."""


class FirstUse:
    """The self-tests that one backend has passed."""

    def __init__(self, backend_name: str) -> None:
        self._backend_name = backend_name
        self._lock = threading.RLock()
        self._passed: set[object] = set()
        self._checker: int | None = None  # the thread that is running a check

    @property
    def running(self) -> bool:
        """Whether this thread is inside a check."""
        return self._checker == threading.get_ident()

    def __call__(self, key: object, name: str, test: Callable[[], str | None]) -> None:
        """Run a test, unless it has passed. Raise a BackendError if it returns a mismatch."""
        if key in self._passed:
            return
        with self._lock:
            if self.running or key in self._passed:
                return
            self._checker = threading.get_ident()
            backend = f"The {self._backend_name} backend"
            try:
                with progress.listening(None):
                    mismatch = test()
            except MemoryError:
                raise
            except Exception as error:
                raise BackendError(f"{backend} cannot run {name}: {error}. {_ADVICE}") from error
            finally:
                self._checker = None
            if mismatch:
                raise MismatchError(f"{backend} failed its self-test: {name} {mismatch}. {_ADVICE}")
            self._passed.add(key)
