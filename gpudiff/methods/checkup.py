"""What `gpudiff doctor` finds out."""

import platform
import time
import warnings
from dataclasses import replace
from functools import cache
from math import prod
from typing import Any

import numpy as np

from .. import __version__
from ..arrays.image import Image
from ..backends import Backend, BackendError, selection, selftest
from ..models.model import shipped
from ..operations import Diffusion, Faults, Noise, Plan, Restoration, SelfTest, execute
from ..operations.diffusion_gradient import DiffusionGradient
from ..operations.joint.plan import joint_test
from ..operations.series.plan import series_test
from ..operations.stripes import stripes_test
from ..operations.trained.plan import model_test
from ..settings.parameters import CONDUCTANCE
from .choosing import settings
from .planning import plan_method
from .table import METHODS

_SIDE, _STEPS, _DEPTH = 1024, 20, 32
# For each compute capability, the float32 lanes of one multiprocessor. The others have 128.
_LANES = {(6, 0): 64, (7, 0): 64, (7, 2): 64, (7, 5): 64, (8, 0): 64}
_CLOCK_RATE, _MULTIPROCESSORS = 13, 16  # CUDA's numbers for those attributes


# Few steps, since a fault at a tile's rim fades with each one.
_TWO_STEPS = Diffusion(30.0, 2, 0.2, "exponential", "neighbor", 0.0, "independent", (1.0, 1.0))

# Beside each method's own self-test, these reach the other options and the rims of blocks.
_MORE_JOBS: dict[str, tuple[Plan, tuple[int, ...]]] = {
    **{
        f"diffuse {name}": (replace(_TWO_STEPS, conductance=name), (2, 11, 261))
        for name in CONDUCTANCE.choices
    },
    "diffuse long": (replace(_TWO_STEPS, iterations=19), (1, 11, 475)),
    "diffuse tall": (_TWO_STEPS, (1, 133, 5)),
    "diffuse coupled": (replace(_TWO_STEPS, color="coupled"), (3, 19, 23)),
    "diffuse central": (replace(_TWO_STEPS, scheme="central", color="coupled"), (3, 19, 23)),
    "diffuse presmooth": (replace(_TWO_STEPS, presmooth=0.7, color="opponent"), (3, 19, 23)),
    "diffuse volume": (replace(_TWO_STEPS, spacing=(2.0, 1.5, 1.5)), (1, 7, 9, 11)),
    "diffuse with two kappas": (replace(_TWO_STEPS, kappas=(20.0, 40.0)), (2, 7, 9)),
    "diffuse gradient": (DiffusionGradient(replace(_TWO_STEPS, iterations=5)), (4, 7, 19)),
}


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
    found: dict[str, Any] = {
        "name": name,
        "device": device,
        "mismatches": [],
        "milliseconds": {},
        "share_of_peak": {},
    }
    try:
        backend = selection.load(name, device)
    except selftest.MismatchError as error:
        return found | {"status": "wrong", "detail": "", "mismatches": [str(error)]}
    except BackendError as error:
        return found | {"status": "unavailable", "detail": str(error)}
    mismatches = [text for job in jobs() if (text := check(backend, job))]
    found |= {
        "status": "wrong" if mismatches else "ok",
        "detail": backend.describe(),
        "mismatches": mismatches,
    }
    if timed and not mismatches:
        peak = found["peak_multiply_adds"] = None if device is None else peak_multiply_adds(device)
        for label, (plan, shape, multiply_adds) in _timed_jobs(large=device is not None).items():
            source = np.random.default_rng(0).normal(128, 20, shape).astype(np.float32)
            repeats = 1 if name == "numpy" else 4  # The first is a warm-up.
            best = min([_run_once(backend, device, plan, source) for _ in range(repeats)][-3:])
            found["milliseconds"][label] = best
            if peak and multiply_adds:
                found["share_of_peak"][label] = multiply_adds / peak / (best / 1000)
    return found


def peak_multiply_adds(device: int) -> float:
    """A GPU's float32 multiply-adds a second, at the clock rate that it reports."""
    import cupy

    found = cupy.cuda.runtime.getDeviceProperties(device)
    ask = cupy.cuda.runtime.deviceGetAttribute
    lanes = _LANES.get((found["major"], found["minor"]), 128) * ask(_MULTIPROCESSORS, device)
    return float(1000 * lanes * ask(_CLOCK_RATE, device))


def _timed_jobs(*, large: bool) -> dict[str, tuple[Plan, tuple[int, ...], float]]:
    """Each job's plan, its shape and, for a trained model, its multiply-adds."""
    timed: dict[str, tuple[Plan, tuple[int, ...], float]] = {}
    for job in ("diffuse exponential", "diffuse rational", "median"):
        plan = jobs()[job].plan
        label = f"{job}, {_SIDE} x {_SIDE}"
        if isinstance(plan, Diffusion):
            plan = replace(plan, iterations=_STEPS)
            label = f"{label}, {_STEPS} steps"
        timed[label] = plan, (1, _SIDE, _SIDE), 0
    side = 2 * _SIDE if large else _SIDE  # A GPU needs more work to fill it.
    for name, size in (
        ("grey", (_SIDE,) * 2),
        ("colour", (side, side)),
        ("volume", (_DEPTH, side // 4, side // 4)),
    ):
        model = shipped(name)
        channels = model.design.shape.channels
        noise = Noise.white(20.0, channels)
        plan = Restoration(model, noise, Faults(), 128.0, ((0.0, 255.0),) * channels, size[-2:])
        timed[f"denoise {name}, {' x '.join(map(str, size))}"] = (
            plan,
            (channels, *size),
            model.multiply_adds * prod(size),
        )
    return timed


@cache
def jobs() -> dict[str, SelfTest]:
    """Each method's self-test, flat and in 3-D, and those for the rims of blocks."""
    found = {}
    for name, method in METHODS.items():
        for label, shape in (name, (2, 13, 19)), (f"{name} in 3-D", (1, 5, 6, 11)):
            image = Image(np.random.default_rng(0).normal(128, 20, shape), 0)
            found[label] = plan_method(settings(name, **method.self_test), image)[0], shape
    tests = [SelfTest(name, *job) for name, job in (found | _MORE_JOBS).items()]
    tests += [stripes_test(rows=False), stripes_test(rows=True), joint_test(2), joint_test(3)]
    models = ("grey", "colour", "volume", "colour-jpeg", "mosaic")
    return {test.name: test for test in (*tests, *map(model_test, map(shipped, models)))} | {
        "denoise fast": model_test(shipped("colour-fast")),
        "denoise series": series_test(3),
        "denoise tall": model_test(shipped("grey-fast"), (50, 5)),
        "denoise wide": model_test(shipped("grey-fast"), (3, 251)),
    }


def check(backend: Backend, job: str) -> str | None:
    """What is wrong with a backend's result for one of the `jobs`, if anything."""
    try:
        mismatch = jobs()[job].mismatch(backend)
    except Exception as error:  # A kernel that does not compile or launch is wrong too.
        return f"{job} fails: {error}"
    return mismatch and f"{job} {mismatch}"


def _run_once(backend: Backend, device: int | None, plan: Plan, source: np.ndarray) -> float:
    """Milliseconds. A GPU keeps its data, and its own clock counts."""
    if device is None:
        target = np.empty_like(source)
        started = time.perf_counter()
        execute(backend, plan, source, target)
        return 1000 * (time.perf_counter() - started)
    import cupy

    from ..backends.cuda.device import GPU, mirror

    with cupy.cuda.Device(device):
        arrays = (GPU.upload(source), mirror(source))
        start = cupy.cuda.Event()
        end = cupy.cuda.Event()
        start.record()
        execute(backend, plan, *arrays)
        end.record()
        end.synchronize()
        return float(cupy.cuda.get_elapsed_time(start, end))
