"""Small jobs that reach every kernel, to compare a backend with the NumPy definition."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ..settings.parameters import CONDUCTANCE
from ..weights.shapes import KNOTS, MODELS, NODES, SCALES
from . import progress
from .compiled.structs import REDUCTIONS
from .dispatch import execute
from .numpy import NumPy
from .plans import (
    Diffusion,
    Faults,
    Flow,
    ItkFlow,
    Noise,
    Plan,
    Restoration,
    Speckle,
    TensorDiffusion,
    Window,
)
from .protocol import Array, Backend, BackendError, work_type

Job = tuple[Plan, tuple[int, ...]]  # with the shape to run it on
_ADVICE = "Use backend 'native', and report the output of `gpudiff doctor --json`."

# Few steps, since a fault at a tile's rim fades with each one.
_STEPS = Diffusion(30.0, 2, 0.2, "exponential", "neighbor", 0.0, "independent", (1.0, 1.0))
_FLOWS: dict[str, Flow] = {
    "edge-enhancing": TensorDiffusion(False, 5.0, 0.7, 0.0, 1, (0.2, 0.4), (1.0, 1.0)),
    "coherence-enhancing": TensorDiffusion(True, 2.0, 0.5, 1.0, 1, (0.2, 0.4), (1.0, 1.0)),
    "srad": Speckle(0.15, 2, 0.5, (1.0, 1.0)),
    **{
        kind: ItkFlow(kind, 3.0, 2, 0.05, (1.0, 1.0))
        for kind in ("gradient-diffusion", "curvature-diffusion", "curvature-flow")
    },
}


def _flow(name: str, axes: int) -> Job:
    shape = (2, 9, 19) if axes == 2 else (1, 5, 6, 11)
    return replace(_FLOWS[name], spacing=(1.5, 1.2, 1.0)[-axes:]), shape


def restoration(model: str, size: tuple[int, int] = (7, 27)) -> Job:
    """A job for a trained model, with every kind of fault and uneven noise."""
    channels, slices = MODELS[model].shape[:2]
    curve, places = (tuple(np.linspace(0.7, 1.3, n).tolist()) for n in (KNOTS, NODES**2))
    noise = Noise(20.0, (1.0,) * SCALES * channels, curve, 100.0, 150.0, places)
    faults = Faults(0.0, 255.0, 6, 5, 0.05, 150.0, ((-50.0, 3),))
    plan = Restoration(model, noise, faults, 128.0, ((122.0, 140.0),) * channels, size)
    return plan, (channels, *size) if slices == 1 else (1, 2, *size)


JOBS: dict[str, Job] = {
    **{
        f"diffuse {name}": (replace(_STEPS, conductance=name), (2, 11, 261))
        for name in CONDUCTANCE.choices
    },
    "diffuse long": (replace(_STEPS, iterations=19), (1, 11, 475)),
    "diffuse tall": (_STEPS, (1, 133, 5)),
    "diffuse coupled": (replace(_STEPS, color="coupled"), (3, 19, 23)),
    "diffuse central": (replace(_STEPS, scheme="central", color="coupled"), (3, 19, 23)),
    "diffuse presmooth": (replace(_STEPS, presmooth=0.7, color="opponent"), (3, 19, 23)),
    "diffuse volume": (replace(_STEPS, spacing=(2.0, 1.5, 1.5)), (1, 7, 9, 11)),
    **{name: (Window(name, 5, 1, "reflect", 6, 40.0), (2, 19, 23)) for name in REDUCTIONS},
    **{name: _flow(name, 2) for name in _FLOWS},
    **{f"{name} volume": _flow(name, 3) for name in _FLOWS},
    **{f"denoise {model}": restoration(model) for model in ("grey", "colour", "volume")},
    "denoise tall": restoration("grey-fast", (50, 5)),
    "denoise wide": restoration("grey-fast", (3, 251)),
}


class MismatchError(BackendError):
    """A backend runs, but gives a wrong result."""


def sample(plan: Plan, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """The input of a job."""
    source = np.random.default_rng(0).normal(128, 20, shape).round().astype(dtype)
    source.flat[::37] = 255
    if isinstance(plan, Restoration):
        source[..., -1, :9], source.flat[100::211] = -50, 900
    if getattr(plan, "missing", False):
        source.flat[40::53] = np.nan
    return source


def compare(backend: Backend, plan: Plan, source: np.ndarray) -> str | None:
    """Run a plan. Returns where and how its result is wrong, if it is."""
    result, expected = np.empty_like(source), np.empty_like(source)
    execute(backend, plan, source, result)
    execute(NumPy(), plan, source, expected)
    wrong = np.argwhere(~np.isclose(result, expected, 0, 0.01, equal_nan=True))
    if not len(wrong):
        return None
    at = tuple(wrong[0].tolist())
    return f"gives {result[at]:g} at {at}, and the reference {expected[at]:g}"


def check(backend: Backend, job: str) -> str | None:
    """The same, for one of the JOBS."""
    plan, shape = JOBS[job]
    mismatch = compare(backend, plan, sample(plan, shape))
    return mismatch and f"{job} {mismatch}"


def miniature(
    plan: Diffusion | Window | Flow | Restoration, shape: tuple[int, ...]
) -> tuple[str, Job]:
    """A named, small job that runs the same kernels as a plan does on an array of that shape."""
    if isinstance(plan, Restoration):
        model = plan.model or "grey-fast"
        return f"denoise {model}", restoration(model)
    if isinstance(plan, Window):
        size = min(plan.size, 9)
        return plan.reduction, (
            Window(plan.reduction, size, 1, plan.mode, size // 2, 40.0),
            (2, 11, 13),
        )
    if not isinstance(plan, Diffusion):
        name = "srad" if isinstance(plan, Speckle) else getattr(plan, "kind", "edge-enhancing")
        name = "coherence-enhancing" if getattr(plan, "coherence", False) else name
        return name, _flow(name, len(plan.spacing))
    small = replace(
        plan,
        kappa=30.0,
        iterations=min(plan.iterations, 2),
        dt=0.15,
        presmooth=0.7 * bool(plan.presmooth),
        spacing=(1.0,) * len(plan.spacing),
    )
    array = (3, 11, 261) if len(shape) == 3 else (3, 5, 6, 7)
    return f"diffuse {plan.conductance}" if plan.iterations else "copying", (small, array)


class FirstUse:
    """Checks the kernels of each plan, once, before they see a user's image."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self._lock = backend, threading.RLock()
        self._passed: set[tuple[str, np.dtype]] = set()
        self._checking = False

    def __call__(self, plan: Diffusion | Window | Flow | Restoration, source: Array) -> None:
        """Raise a BackendError unless the plan's kernels agree with NumPy."""
        name, job = miniature(plan, source.shape)
        dtype = np.dtype(np.float32) if isinstance(plan, Restoration) else work_type(source.dtype)
        key = (repr(job), dtype)
        if key in self._passed:
            return
        with self._lock:
            if self._checking or key in self._passed:
                return
            self._checking = True
            try:
                with progress.listening(None):
                    mismatch = compare(self._backend, job[0], sample(*job, dtype))
            except MemoryError:
                raise
            except Exception as error:
                raise BackendError(f"The GPU cannot run {name}: {error}. {_ADVICE}") from error
            finally:
                self._checking = False
            if mismatch:
                raise MismatchError(f"The GPU failed its self-test: {name} {mismatch}. {_ADVICE}")
            self._passed.add(key)
