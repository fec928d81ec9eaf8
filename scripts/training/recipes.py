"""How each shipped set of weights is trained."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch

from gpudiff.weights.shapes import MODELS
from gpudiff.weights.stages import load

from . import estimator, patches
from .model import Model
from .simulator import Simulator


class Recipe(NamedTuple):
    """What makes the model, what makes its examples and loss, and the schedule."""

    model: Callable[[], Any]
    lessons: Callable[[Simulator], Any]
    steps: int
    rate: float


# How often each method of the simulator is drawn.
MIXED = {
    "white": 52,
    "faint": 2,
    "drawn": 3,
    "stars": 6,
    "microscope": 24,
    "camera": 3,
    "other": 10,
}
GREY = {
    "white": 56,
    "photons": 30,
    "faint": 2,
    "drawn": 2,
    "stars": 4,
    "microscope": 1,
    "camera": 2,
    "other": 4,
}
COLOUR = {"white": 56, "faint": 3, "drawn": 1, "camera": 35, "other": 5}
WHITE = {"white": 92, "faint": 2, "drawn": 1, "photons": 4, "other": 1}
VOLUME = {"scan": 52, "phantom": 20, "stack": 17, "series": 9, "stars": 2}


def _continued(name: str, parent: str, stages: list[int]) -> Model:
    model = Model(MODELS[name])
    model.start_from({key: torch.from_numpy(array) for key, array in load(parent).items()}, stages)
    return model


def _diffusion(name: str, shares: dict[str, int], steps: int, rate: float, *start: Any) -> Recipe:
    model = partial(_continued, name, *start) if start else partial(Model, MODELS[name])
    lessons = partial(patches.Lessons, shape=MODELS[name].shape, shares=shares)
    return Recipe(model, lessons, steps, rate)


RECIPES = {
    "noise": Recipe(estimator.Estimator, partial(estimator.Lessons, size=30_000), 60_000, 2e-3),
    "micrograph": _diffusion("micrograph", MIXED, 62_000, 4e-3),
    "colour": _diffusion("colour", COLOUR, 48_000, 4e-3),
    "volume": _diffusion("volume", VOLUME, 32_000, 4e-3),
    # These start from the shipped weights of another model.
    "grey": _diffusion("grey", GREY, 69_000, 1.5e-3, "micrograph", list(range(9))),
    "colour-white": _diffusion("colour-white", WHITE, 68_000, 2e-3, "colour", list(range(7))),
    "grey-fast": _diffusion("grey-fast", MIXED, 9_000, 3e-3, "micrograph", [0, 1, 3, 8]),
    "colour-fast": _diffusion("colour-fast", COLOUR, 12_000, 3e-3, "colour", [0, 1, 3]),
}
