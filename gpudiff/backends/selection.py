"""Choosing a backend. One asked for by name never falls back."""

import os
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ..settings.context import holding
from ..settings.parameters import BACKEND
from . import Backend, BackendError, cuda
from .native import Native
from .numpy import NumPy

Result = TypeVar("Result")

_started: dict[str, Any] = {}  # Each thing that was tried, or its BackendError.
_warned: set[str] = set()
_lock = threading.Lock()
_chosen: ContextVar[str | None] = ContextVar("backend", default=None)


def choosing(name: str) -> AbstractContextManager[str]:
    """Within this, all work goes to that backend, such as that of an estimate."""
    return holding(_chosen, requested(name))


def if_allowed(name: str, device: int | None = None) -> Any:
    """A backend to take or examine samples on, unless the call chose a slower one or it fails."""
    chosen = _chosen.get()
    if chosen == "numpy" or (chosen, name) == ("native", "cuda"):
        return None
    with suppress(BackendError):
        return load(name, device)
    return None


def requested(name: str) -> str:
    """A checked backend name, where the call's choice or GPUDIFF_BACKEND stands in for "auto"."""
    if BACKEND.check(name) != "auto":
        return name
    if chosen := _chosen.get():
        return chosen
    variable = replace(BACKEND, name="GPUDIFF_BACKEND")
    return str(variable.check(os.environ.get(variable.name) or "auto"))


def select(name: str, device: int | None = None) -> Backend:
    """The backend of that name, or for "auto" the first that works."""
    name = requested(name)
    if name != "auto":
        return load(name, device)
    try:
        return load("cuda", device)
    except BackendError as error:
        with _lock:
            first = "cuda" not in _warned
            _warned.add("cuda")
        if first:
            seen = isinstance(_started.get("devices"), int)
            if seen or device is not None or cuda.gpu_present():
                warnings.warn(f"Running on the CPU, not the GPU. {error}", RuntimeWarning, 2)
    return on_cpu()


def using(name: str, device: int | None, work: Callable[[Backend], Result]) -> Result:
    """`work(backend)`. If a kernel fails its check, "auto" gives up that backend and goes on."""
    backend = select(name, device)
    try:
        return work(backend)
    except BackendError as error:
        if backend.name == "numpy" or requested(name) != "auto":
            raise
        with _lock:
            _started.update({key: error for key, value in _started.items() if value is backend})
    return using(name, device, work)


def on_cpu() -> Backend:
    """The faster CPU backend that works, unless NumPy was chosen."""
    if _chosen.get() == "numpy":
        return load("numpy")
    try:
        return load("native")
    except BackendError as error:
        if "native" not in _warned:
            _warned.add("native")
            warnings.warn(f"Running on NumPy, many times slower. {error}", RuntimeWarning, 2)
    return load("numpy")


def load(name: str, device: int | None = None) -> Backend:
    """One backend, started on first use."""
    if name != "cuda":
        return _once(name, Native if name == "native" else NumPy)
    gpu_count()
    device = cuda.current_device() if device is None else device
    return _once(f"cuda {device}", partial(cuda.start, device))


def gpus_in_use(name: str) -> int:
    """How many GPUs the backend of that name has."""
    return gpu_count() if select(name).name == "cuda" else 0


def gpu_count() -> int:
    """How many GPUs there are, or a BackendError."""
    return _once("devices", cuda.device_count)


def _once(key: str, start: Callable[[], Any]) -> Any:
    with _lock:
        if key not in _started:
            try:
                _started[key] = start()
            except BackendError as error:
                _started[key] = error
    if isinstance(_started[key], BackendError):
        raise type(_started[key])(str(_started[key])) from _started[key].__cause__
    return _started[key]


def _after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    if isinstance(_started.get("devices"), int):
        _started["devices"] = BackendError(
            "CUDA does not work in a process that was forked after it started. "
            "Use multiprocessing's 'spawn' start method."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
