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
GREY = {
    "microscope": 40,
    "dim": 6,
    "white": 8,
    "drawn": 3,
    "stars": 5,
    "crowd": 4,
    "other": 9,
    "smeared": 8,
    "camera": 3,
    "film": 3,
    "echoes": 5,
    "tomogram": 3,
    "anatomy": 2,
    "electrons": 3,
    "render": 1,
}
GREY_WHITE = {"white": 62, "photons": 26, "faint": 3, "drawn": 2, "stars": 4, "other": 3}
COLOUR = {
    "camera": 56,
    "phone": 15,
    "film": 9,
    "render": 5,
    "white": 4,
    "other": 6,
    "smeared": 4,
    "photons": 1,
}
COLOUR_WHITE = {"white": 92, "faint": 2, "drawn": 1, "photons": 4, "other": 1}
VOLUME = {
    "scan": 52,
    "phantom": 18,
    "stack": 15,
    "series": 8,
    "stars": 2,
    "anatomy": 5,
    "tomogram": 5,
}


def _model(name: str) -> Model:
    model = Model(MODELS[name])
    model.start_from(_shipped(name))
    return model


def _estimator() -> estimator.Estimator:
    model = estimator.Estimator()
    model.load_state_dict({name: _shipped("noise")[name] for name in model.state_dict()})
    return model


def _shipped(name: str) -> dict[str, torch.Tensor]:
    return {key: torch.from_numpy(array) for key, array in load(name).items()}


def _diffusion(name: str, shares: dict[str, int], steps: int, rate: float) -> Recipe:
    lessons = partial(patches.Lessons, shape=MODELS[name].shape, shares=shares)
    return Recipe(partial(_model, name), lessons, steps, rate)


RECIPES = {
    "noise": Recipe(_estimator, partial(estimator.Lessons, size=51_000), 34_000, 5e-4),
    "grey": _diffusion("grey", GREY, 70_000, 1e-3),
    "colour": _diffusion("colour", COLOUR, 70_000, 1.5e-3),
    "grey-white": _diffusion("grey-white", GREY_WHITE, 60_000, 1e-3),
    "colour-white": _diffusion("colour-white", COLOUR_WHITE, 15_000, 6e-4),
    "volume": _diffusion("volume", VOLUME, 12_000, 1e-3),
    "grey-fast": _diffusion("grey-fast", GREY | {"white": 60}, 7_000, 2e-3),
    "colour-fast": _diffusion("colour-fast", COLOUR | {"phone": 25}, 24_000, 2.5e-3),
    "colour-white-fast": _diffusion("colour-white-fast", COLOUR | {"white": 60}, 8_000, 2e-3),
}
