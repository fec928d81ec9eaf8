"""Small jobs that reach every kernel, to compare a backend with the NumPy definition."""

from dataclasses import replace

import numpy as np

from ..settings.parameters import CONDUCTANCE
from .dispatch import execute
from .numpy import NumPy
from .plans import Curve, Diffusion, Impulses, Plan, Restoration, Window
from .protocol import Backend, BackendError
from .structs import REDUCTIONS

# Few steps, since a fault at a tile's rim fades with each one.
_STEPS = Diffusion(30.0, 2, 0.2, "exponential", "neighbor", 0.0, "independent", (1.0, 1.0))
_GREY = Restoration(128.0, 20.0, ((1.0,) * 4,), Curve(), Impulses(0.0, 255.0, 6, 5, 0.05))

FIRST = "diffuse exponential"
JOBS: dict[str, tuple[Plan, tuple[int, ...]]] = {
    **{
        f"diffuse {name}": (replace(_STEPS, conductance=name), (2, 11, 261))
        for name in CONDUCTANCE.choices
    },
    "diffuse long": (replace(_STEPS, iterations=19), (1, 11, 261)),
    "diffuse coupled": (replace(_STEPS, color="coupled"), (3, 19, 23)),
    "diffuse central": (replace(_STEPS, scheme="central", color="coupled"), (3, 19, 23)),
    "diffuse presmooth": (replace(_STEPS, presmooth=0.7, color="opponent"), (3, 19, 23)),
    "diffuse volume": (replace(_STEPS, spacing=(2.0, 1.5, 1.5)), (1, 7, 9, 11)),
    **{name: (Window(name, 5, 1, "reflect", 6, 40.0), (2, 19, 23)) for name in REDUCTIONS},
    "denoise grey": (_GREY, (1, 21, 27)),
    "denoise colour": (replace(_GREY, bands=_GREY.bands * 3), (3, 21, 27)),
}


class MismatchError(BackendError):
    """A backend runs, but gives a wrong result."""


def check(backend: Backend, job: str) -> str | None:
    """Run a job. Returns where and how its result is wrong, if it is."""
    plan, shape = JOBS[job]
    source = np.random.default_rng(0).normal(128, 20, shape).round().astype(np.float32)
    source.flat[::37] = 255
    result, expected = np.empty_like(source), np.empty_like(source)
    execute(backend, plan, source, result)
    execute(NumPy(), plan, source, expected)
    wrong = np.argwhere(~(np.abs(result - expected) <= 0.01))
    if not len(wrong):
        return None
    at = tuple(wrong[0].tolist())
    return f"{job} gives {result[at]:g} at {at}, and the reference {expected[at]:g}"
