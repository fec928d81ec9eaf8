"""Small jobs that reach every kernel, to compare a backend with the NumPy definition."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import inf
from typing import Any, assert_never

import numpy as np

from ..settings.parameters import CONDUCTANCE
from ..weights.shapes import KNOTS, MODELS, NODES, SCALES
from . import progress
from .compiled.statistics import Groups
from .dispatch import execute
from .numpy.backend import NumPy
from .plans import (
    Diffusion,
    DiffusionGradient,
    Exposure,
    Faults,
    Noise,
    Plan,
    Restoration,
    Series,
    Simple,
    Speckle,
    Stencil,
    TensorDiffusion,
    Window,
    restorations,
)
from .protocol import Array, Backend, BackendError, work_type
from .samples import Examine, Questions
from .samples.host import HostSamples
from .samples.network import Reading

Job = tuple[Plan, tuple[int, ...]]  # with the shape to run it on
TOLERANCE = 0.001  # on values of about 128
IN_INTEGERS = 0.5  # The native stages may round their products. This is a 40th of the noise.
_ADVICE = "Use another backend, and report the output of `gpudiff doctor --json`."

# Few steps, since a fault at a tile's rim fades with each one.
_STEPS = Diffusion(30.0, 2, 0.2, "exponential", "neighbor", 0.0, "independent", (1.0, 1.0))


@cache
def restoration(model: str, size: tuple[int, int] = (7, 27)) -> tuple[Restoration, tuple[int, ...]]:
    """A job for a trained model, with every kind of fault and uneven noise."""
    channels, slices = MODELS[model].shape[:2]
    curve, places = (tuple(np.linspace(0.7, 1.3, n).tolist()) for n in (KNOTS, NODES**2))
    noise = Noise(20.0, (1.0,) * SCALES * channels, curve, 100.0, 150.0, places)
    noise = replace(noise, direction=(0.2,) * SCALES, profile=(0.9, 1.2) if slices > 1 else ())
    faults = Faults(0.0, 255.0, 6, 5, 0.05, 150.0, ((-50.0, 3),))
    plan = Restoration(model, noise, faults, 128.0, ((122.0, 140.0),) * channels, size)
    plan = replace(plan, most_change=2.5)
    if model == "mosaic":
        channels = 1
        padding = Faults(padding=faults.padding)
        plan = replace(plan, faults=padding, limits=plan.limits[:1], pattern=((0, 1, 1), (1, 2, 0)))
    elif model.endswith("jpeg"):
        steps = np.linspace(2, 20, 64 * channels).reshape(channels, 64).tolist()
        plan = replace(plan, bounds=tuple(map(tuple, steps)))
    elif channels == 3:
        plan = replace(plan, exposure=Exposure(0.5, -14.0), share=0.9, grain=0.3)
    return plan, (channels, *size) if slices == 1 else (1, 2, *size)


@cache
def series(channels: int, size: tuple[int, int] = (21, 50)) -> Job:
    """A job for three frames in two spans."""
    plan, _ = restoration("grey-fast" if channels == 1 else "colour-fast", size)
    plan = replace(plan, exposure=Exposure(), share=1.0, grain=0.0)
    return Series((plan,) * 3, (1, 2, 3), ((0, 2), (2, 3)), (plan,) * 2, range(3)), (
        channels,
        3,
        *size,
    )


# Beside each method's own self-test, these reach the other options and the rims of blocks.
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
    "diffuse with two kappas": (replace(_STEPS, kappas=(20.0, 40.0)), (2, 7, 9)),
    "diffuse gradient": (DiffusionGradient(replace(_STEPS, iterations=5)), (4, 7, 19)),
    **{
        f"denoise {model}": restoration(model)
        for model in ("grey", "colour", "volume", "colour-jpeg", "mosaic")
    },
    "denoise fast": restoration("colour-fast"),
    "denoise series": series(3),
    "denoise tall": restoration("grey-fast", (50, 5)),
    "denoise wide": restoration("grey-fast", (3, 251)),
}


class MismatchError(BackendError):
    """A backend runs, but gives a wrong result."""


def sample(plan: Plan, shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """The input of a job."""
    source = np.random.default_rng(0).normal(128, 20, shape).round().astype(dtype)
    source.flat[::37] = 255
    if isinstance(plan, Series):  # a wave, whose left half moves
        time, y, x = np.indices(shape[1:])
        source += 60 * np.sin(y / 3) * np.cos((x + time * (x < 24)) / 2.5)
    if isinstance(plan, Restoration):
        source[..., -1, :9] = -50
        source.flat[100::211] = 900
    if getattr(plan, "missing", False):
        source.flat[40::53] = np.nan
    return source


def compare(backend: Backend, plan: Plan, source: np.ndarray) -> str | None:
    """Run a plan. Returns where and how its result is wrong, if it is."""
    result, expected = np.empty_like(source), np.empty_like(source)
    execute(backend, plan, source, result)
    execute(NumPy(), plan, source, expected)
    rounded = backend.name == "native" and any(not each.steep for each in restorations(plan))
    tolerance = IN_INTEGERS if rounded else TOLERANCE
    wrong = np.argwhere(~np.isclose(result, expected, 0, tolerance, equal_nan=True))
    if not len(wrong):
        return None
    at = tuple(wrong[0].tolist())
    return f"gives {result[at]:g} at {at}, and the reference {expected[at]:g}"


def miniature(plan: Simple, shape: tuple[int, ...]) -> tuple[str, Job]:
    """A named, small job that runs the same kernels as a plan does on an array of that shape.

    On a GPU it takes several blocks on each axis.
    """
    axes = len(shape) - 1
    unit = (1.0,) * axes
    small = (2, 13, 19) if axes == 2 else (1, 5, 6, 11)
    match plan:
        case Restoration():
            model = plan.model or "grey-fast"
            job, extent = restoration(model, (27, 70))
            contrast = inf if plan.steep else 0.0
            return f"denoise {model}", (replace(job, contrast=contrast), extent)
        case Series():
            return "denoise series", series(len(plan.frames[0].limits))
        case Window():
            size = min(plan.size, 9)
            window = Window(plan.reduction, size, 1, plan.mode, size // 2, 40.0)
            return plan.reduction, (window, (2, 11, 13))
        case TensorDiffusion():
            tensor = TensorDiffusion(plan.coherence, 5.0, 0.7, 1.0, 1, (0.2, 0.4), unit)
            return "tensor diffusion", (tensor, small)
        case DiffusionGradient():
            steps = replace(plan.diffusion, kappa=30.0, iterations=3, dt=0.15, spacing=unit)
            return "the gradient of diffuse", (DiffusionGradient(steps), (2, *small[1:]))
        case Speckle():
            return "srad", (Speckle(0.15, 2, 0.5, unit), small)
        case Stencil():
            return plan.kind, (Stencil(plan.kind, plan.contrast and 3.0, 2, 0.05, unit), small)
        case Diffusion() if not plan.iterations:
            return "copying", (plan, small)
        case Diffusion():
            blur = 0.7 if plan.presmooth else 0.0
            steps = replace(plan, kappa=30.0, iterations=2, dt=0.15, presmooth=blur, spacing=unit)
            steps = replace(steps, kappas=(25.0,) if plan.kappas else ())
            channels = 1 if plan.color == "independent" else 3
            sides = (131, 261) if axes == 2 else (5, 6, 7)
            return f"diffuse {plan.conductance}", (steps, (channels, *sides))
        case _:
            assert_never(plan)


def compare_estimate(examine: Examine, *, network: bool) -> str | None:
    """The same as `compare`, for the kernels that examine a sample, and perhaps the network's."""
    values = sample(_STEPS, (6, 32, 48), np.float64)
    groups = Groups(32, 48, 3, 2, 1, 1, 2)
    at_nodes = np.linspace(0, 1, 12, dtype=np.float32).reshape(6, 2)
    questions = Questions(at_nodes, hot_steps=2.0, kind="colour")
    found = examine(values, groups, questions)
    expected = HostSamples(None, values, groups, questions)
    records = (found.statistics(1), expected.statistics(1)), (found.summary(1), expected.summary(1))
    parts = [(name, a[name], b[name], 1e-5) for a, b in records for name in a.dtype.names or ()]
    if network:
        readings = (samples.reading(1) for samples in (found, expected))
        parts += [(name, a, b, 1e-3) for name, a, b in zip(Reading._fields, *readings, strict=True)]
    for name, a, b, tolerance in parts:
        if not np.allclose(a, b, 1e-3, tolerance):
            return f"gives the wrong {name}"
    return None


class FirstUse:
    """Checks the kernels of each plan, once, before they see a user's image."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.RLock()
        self._passed: set[object] = set()
        self._checker: int | None = None  # the thread that is running a check

    @property
    def running(self) -> bool:
        """Whether this thread is inside a check."""
        return self._checker == threading.get_ident()

    def __call__(self, plan: Simple, source: Array) -> None:
        """Raise a BackendError unless the plan's kernels agree with NumPy."""
        if isinstance(plan, Restoration) and (plan.model, plan.steep) in self._passed:
            return
        name, job = miniature(plan, source.shape)
        dtype = (
            np.dtype(np.float32)
            if isinstance(plan, Restoration | Series)
            else work_type(source.dtype)
        )
        key = (plan.model, plan.steep) if isinstance(plan, Restoration) else (job, dtype)
        self._once(key, name, lambda: compare(self._backend, job[0], sample(*job, dtype)))

    def estimate(self, examine: Examine, *, network: bool) -> None:
        """The same, for the kernels that examine a sample."""
        self._once("estimate", "the estimate", lambda: compare_estimate(examine, network=network))

    def _once(self, key: object, name: str, test: Callable[[], str | None]) -> None:
        if key in self._passed:
            return
        with self._lock:
            if self.running or key in self._passed:
                return
            self._checker = threading.get_ident()
            backend = f"The {self._backend.name} backend"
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
