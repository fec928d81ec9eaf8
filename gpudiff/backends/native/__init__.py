"""The native backend: the SIMD library of `kernels/cpu`, called from several threads."""

import ctypes
import threading
import warnings
from collections.abc import Callable, Hashable

import numpy as np

from .. import Backend, selftest
from ..structs import Layout
from ..threads import thread_count
from .device import Cpu, boxes_of
from .library import Library


class Native(Backend):
    """The CPU backend."""

    name, together = "native", 1 << 18

    def __init__(self) -> None:
        self.library = Library()
        self._first_use = selftest.FirstUse(self.name)
        self._lock = threading.RLock()

    def check(self, key: Hashable, name: str, test: Callable[[], str | None]) -> None:
        """Run a self-test once. A build that fails it gives way to one with narrower vectors."""
        with self._lock:
            while True:
                try:
                    return self._first_use(key, name, test)
                except selftest.MismatchError as error:
                    wrong = self.library.simd
                    narrower = self.library.narrower()
                    if narrower is None:
                        raise
                    self.library.load(narrower)
                    self._first_use = selftest.FirstUse(self.name)
                    message = f"Running the {narrower} build, not {wrong}. {error}"
                    warnings.warn(message, RuntimeWarning, 2)

    def kernels(self) -> Cpu:
        """Where the kernels that all compiled backends share can run."""
        return Cpu(self.library)

    def describe(self) -> str:
        """The instruction set and the thread count."""
        return f"{self.library.simd}, threads: {thread_count()}"

    def survey(self, source: np.ndarray) -> tuple[bool, bool]:
        """Whether floats hold a NaN, and whether they hold an infinity."""
        found = ctypes.c_int(0)
        boxes = boxes_of(source, list(source.shape[2:]), source.size)
        self.kernels().on_boxes(
            "survey", boxes, source.size, source, Layout(source), ctypes.byref(found)
        )
        return bool(found.value & 1), bool(found.value & 2)
