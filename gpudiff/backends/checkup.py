"""What `gpudiff doctor` finds out."""

import platform
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .. import __version__
from . import selection, selftest
from .dispatch import execute
from .plans import Diffusion, Plan
from .protocol import Backend, BackendError

_TIMED = ("diffuse exponential", "diffuse rational", "median", "denoise grey")
_SIDE, _STEPS = 1024, 20


def examine(*, timed: bool) -> dict[str, Any]:
    """The versions, and the state of each backend and GPU."""
    try:
        gpus = selection.gpu_count()
    except BackendError:
        gpus = 1  # Asking for it gives the reason.
    places = [*(("cuda", device) for device in range(gpus)), ("native", None), ("numpy", None)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            chosen = selection.select("auto").name
        except BackendError:
            chosen = "none"
    return {
        "gpudiff": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "auto": chosen,
        "backends": [_examine(name, device, timed) for name, device in places],
    }


def _examine(name: str, device: int | None, timed: bool) -> dict[str, Any]:
    found: dict[str, Any] = {"name": name, "device": device, "mismatches": [], "milliseconds": {}}
    try:
        backend = selection.load(name, device)
    except selftest.MismatchError as error:
        return found | {"status": "wrong", "detail": "", "mismatches": [str(error)]}
    except BackendError as error:
        return found | {"status": "unavailable", "detail": str(error)}
    mismatches = [text for job in selftest.JOBS if (text := _check(backend, job))]
    found |= {
        "status": "wrong" if mismatches else "ok",
        "detail": backend.describe(),
        "mismatches": mismatches,
    }
    if timed and not mismatches:
        found["milliseconds"] = dict(_time(backend, device, job) for job in _TIMED)
    return found


def _check(backend: Backend, job: str) -> str | None:
    try:
        return selftest.check(backend, job)
    except Exception as error:  # A kernel that does not compile or launch is wrong too.
        return f"{job} fails: {error}"


def _time(backend: Backend, device: int | None, job: str) -> tuple[str, float]:
    """The best of three runs after a warm-up. A GPU keeps its data, and its clock counts."""
    plan, label = selftest.JOBS[job][0], f"{job}, {_SIDE} x {_SIDE}"
    if isinstance(plan, Diffusion):
        plan, label = replace(plan, iterations=_STEPS), f"{label}, {_STEPS} steps"
    source = np.random.default_rng(0).normal(128, 20, (1, _SIDE, _SIDE)).astype(np.float32)
    return label, min([_run_once(backend, device, plan, source) for _ in range(4)][1:])


def _run_once(backend: Backend, device: int | None, plan: Plan, source: np.ndarray) -> float:
    if device is None:
        target, started = np.empty_like(source), time.perf_counter()
        execute(backend, plan, source, target)
        return 1000 * (time.perf_counter() - started)
    import cupy

    from .cuda.device import mirror, upload

    with cupy.cuda.Device(device):
        arrays, start, end = (upload(source), mirror(source)), cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        execute(backend, plan, *arrays)
        end.record()
        end.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, end))
