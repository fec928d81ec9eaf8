"""How each shipped set of weights is trained."""

import io
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import shapes
from ..shapes import SCALES, Design
from . import estimator, patches
from .simulator import Simulator
from .trainable import TrainableModel

_VALIDATION_EXAMPLES, _VALIDATION_VOLUMES, _VALIDATION_ESTIMATES = 200, 60, 1500
ESTIMATOR_POOL = 48_000


DESIGNS = {
    "grey": Design(shapes.GREY, (2, 2, 1, 1, 1, 1, 0, 0), "noise"),
    "grey-white": Design(shapes.GREY, (2, 1, 1, 0, 0, 0, 0, 0, 0), "white noise"),
    "colour": Design(shapes.SLIM_COLOUR, (2, 2, 1, 1, 1, 0), "noise"),
    "colour-white": Design(shapes.COLOUR, (2, 1, 1, 0, 0, 0, 0), "white noise"),
    "grey-jpeg": Design(shapes.GREY, (2, 1, 1, 0, 0, 0, 0, 0), "compression"),
    "colour-jpeg": Design(shapes.SLIM_COLOUR, (2, 1, 1, 0, 0, 0), "compression"),
    "grey-recompressed": Design(shapes.GREY, (2, 1, 1, 0, 0, 0, 0), "earlier compression"),
    "colour-recompressed": Design(shapes.COLOUR, (2, 1, 1, 0, 0), "earlier compression"),
    "mosaic": Design(shapes.COLOUR, (2, 1, 1, 0, 0), "mosaic"),
    "volume": Design(shapes.VOLUME, (2, 1, 1, 0, 0, 0, 0, 0, 0), "volume"),
    "grey-fast": Design(shapes.GREY, (2, 2, 1, 1, 1, 0), "noise", fast=True),
    "grey-white-fast": Design(shapes.GREY, (2, 1, 0, 0), "white noise", fast=True),
    "colour-fast": Design(shapes.SLIM_COLOUR, (2, 2, 1, 0), "noise", fast=True),
    "colour-white-fast": Design(shapes.COLOUR, (2, 1, 0), "white noise", fast=True),
    "grey-jpeg-fast": Design(shapes.GREY, (2, 1, 0, 0), "compression", fast=True),
    "colour-jpeg-fast": Design(shapes.SLIM_COLOUR, (2, 1, 0, 0), "compression", fast=True),
}


class Parent(NamedTuple):
    """Weights in this repository's history, and which of their stages to go on from."""

    commit: str
    name: str
    stages: tuple[int, ...] | None = None
    folder: str = "gpudiff/weights"  # in that commit

    def arrays(self) -> dict[str, np.ndarray]:
        """As they were shipped."""
        command = ["git", "show", f"{self.commit}:{self.folder}/{self.name}.npz"]
        found = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=False)
        if found.returncode:
            raise SystemExit(f"This clone lacks {self.commit}. Fetch it, or pass --from-nothing.")
        with np.load(io.BytesIO(found.stdout)) as file:
            arrays = {name: file[name] for name in file if file[name].ndim}
        return {k: v[list(self.stages)] for k, v in arrays.items()} if self.stages else arrays


class Schedule(NamedTuple):
    """The result is the mean of the weights over the last share `averaged` of the steps.

    That is then averaged with the parent's weights, which have the share `parent_share`.
    The stages are pruned until they do the share `work` of what they would at full width.
    The share `distilled` of the target is what the model's teacher makes of an example.
    """

    steps: int
    rate: float
    averaged: float = 0.1
    parent_share: float = 0.0
    work: float = 1.0
    fewest_filters: int = 32  # With too few, colour loses a decibel that pruning does not foresee.
    distilled: float = 0.0


class Recipe(NamedTuple):
    """A model, its examples, and its schedules: from its parent, and from nothing."""

    name: str
    shares: dict[str, int]  # how often each method of the simulator is drawn
    low_share: float  # how often the level is far too low
    parent: Parent
    onwards: Schedule
    from_nothing: Schedule

    def model(self, parent: Parent | None) -> Any:
        """A new model, with a parent's weights or with random ones."""
        model = (
            estimator.Estimator() if self.name == "noise" else TrainableModel(DESIGNS[self.name])
        )
        if parent:
            arrays = parent.arrays()
            if "biases" in arrays:  # A trait that the parent lacked starts with no effect.
                new_traits = model.biases.shape[1] - arrays["biases"].shape[1]
                arrays["biases"] = np.insert(arrays["biases"], [-SCALES] * new_traits, 0, 1)
            model.start_from({name: torch.from_numpy(array) for name, array in arrays.items()})
        return model

    def teacher(self) -> Any:
        """The model as it was before any pruning. The fast grey one learns from the default."""
        name = "grey" if self.name == "grey-fast" else self.name
        return RECIPES[name].model(Parent("2e8b04c", name, None, _WEIGHTS))

    def examples(self, simulator: Simulator, *, validation: bool = False) -> Any:
        """A pool, which gives a model's loss and its score."""
        if self.name == "noise":
            size = _VALIDATION_ESTIMATES if validation else ESTIMATOR_POOL
            return estimator.ExamplePool(simulator, size)
        shape = DESIGNS[self.name].shape
        if shape.slices > 1:
            size = _VALIDATION_VOLUMES if validation else patches.POOL * 3 // 5
        else:
            size = _VALIDATION_EXAMPLES if validation else patches.POOL
        return patches.ExamplePool(simulator, size, shape, self.shares, self.low_share)


GREY = {
    "microscope": 40,
    "dim": 5,
    "read_out": 9,
    "glaring": 2,
    "fibrous": 4,
    "white": 6,
    "drawn": 3,
    "stars": 5,
    "crowd": 4,
    "ragged": 6,
    "two_sizes": 5,
    "other": 8,
    "smeared": 7,
    "camera": 3,
    "compressed": 6,
    "film": 2,
    "echoes": 9,
    "tomogram": 3,
    "anatomy": 2,
    "electrons": 3,
    "crystal": 2,
    "render": 1,
}
GREY_WHITE = {
    "white": 90,
    "photons": 13,
    "faint": 2,
    "drawn": 4,
    "stars": 3,
    "ragged": 4,
    "crystal": 6,
    "read_out": 2,
    "glaring": 1,
    "other": 3,
}
COLOUR = {
    "camera": 54,
    "phone": 17,
    "compressed": 12,
    "film": 7,
    "render": 4,
    "white": 3,
    "other": 4,
    "smeared": 3,
    "two_sizes": 1,
    "ragged": 1,
    "photons": 1,
    "read_out": 1,
    "glaring": 1,
}
COLOUR_WHITE = {"white": 90, "faint": 2, "drawn": 3, "photons": 4, "other": 1}
VOLUME = {
    "scan": 50,
    "phantom": 21,
    "stack": 14,
    "series": 7,
    "stars": 2,
    "anatomy": 5,
    "tomogram": 5,
    "tilt_series": 10,
}
_RELEASE, _FIRST_WITH_TEXTURES = "84e942e", "3bf6ec5"
_WEIGHTS = "gpudiff/models/weights"


def _with_every_layer(name: str) -> Parent:
    return Parent("2730337", name, None, _WEIGHTS)


def _recipe(
    name: str,
    shares: dict[str, int],
    low_share: float,
    onwards: Schedule,
    steps_from_nothing: int,
    parent: Parent | None = None,
) -> Recipe:
    from_nothing = Schedule(
        steps_from_nothing, 5e-3, work=onwards.work, fewest_filters=onwards.fewest_filters
    )
    return Recipe(name, shares, low_share, parent or Parent(_RELEASE, name), onwards, from_nothing)


_RECIPES = (
    Recipe(
        "noise",
        {},
        0,
        Parent(_FIRST_WITH_TEXTURES, "noise"),
        Schedule(18_000, 6e-4, 0.3, 0.6),
        Schedule(42_000, 2e-3, 0.15),
    ),
    _recipe(
        "grey",
        GREY | {"microscope": 100},
        0.2,
        Schedule(30_000, 4e-4, 0.3, work=0.7),
        300_000,
        Parent("d2b36cc", "grey", None, _WEIGHTS),
    ),
    _recipe(
        "colour",
        COLOUR | {"compressed": 20},
        0.12,
        Schedule(14_000, 7e-4, 0.15, work=0.48, distilled=0.5),
        300_000,
        _with_every_layer("colour"),
    ),
    _recipe("grey-white", GREY_WHITE, 0.01, Schedule(6_000, 2e-4, 0.3), 300_000),
    _recipe(
        "colour-white",
        COLOUR_WHITE,
        0.01,
        Schedule(24_000, 8e-4, 0.15, work=0.7, fewest_filters=64, distilled=0.5),
        200_000,
        _with_every_layer("colour-white"),
    ),
    _recipe(
        "volume",
        VOLUME,
        0.12,
        Schedule(5_000, 3e-4, 0.4, work=0.68, fewest_filters=48, distilled=0.6),
        100_000,
        Parent("bad0344", "volume", None, _WEIGHTS),
    ),
    _recipe(
        "grey-fast",
        GREY,
        0.2,
        Schedule(40_000, 1e-3, 0.15, work=0.45, fewest_filters=24, distilled=0.5),
        200_000,
        Parent("4ed752f", "grey-fast", None, _WEIGHTS),
    ),
    _recipe(
        "grey-white-fast",
        GREY | {"white": 70},
        0.12,
        Schedule(6_000, 4e-4, 0.3),
        36_000,
        Parent(_RELEASE, "grey-fast"),
    ),
    _recipe(
        "colour-fast",
        COLOUR | {"phone": 25},
        0.12,
        Schedule(14_000, 1.2e-3, 0.15, work=0.25, fewest_filters=16, distilled=0.5),
        60_000,
        Parent("4ed752f", "colour-fast", None, _WEIGHTS),
    ),
    _recipe("colour-white-fast", COLOUR | {"white": 70}, 0.04, Schedule(4_000, 2e-4, 0.3), 60_000),
    _recipe("grey-jpeg", {"coded": 1}, 0, Schedule(14_000, 1e-3), 100_000),
    _recipe(
        "colour-jpeg",
        {"coded": 1},
        0,
        Schedule(14_000, 1e-3, 0.15, work=0.48, distilled=0.5),
        100_000,
        _with_every_layer("colour-jpeg"),
    ),
    _recipe(
        "grey-jpeg-fast",
        {"coded": 1},
        0,
        Schedule(16_000, 3e-3),
        60_000,
        Parent(_RELEASE, "grey-jpeg", (0, 1, 3, 7)),
    ),
    _recipe(
        "colour-jpeg-fast",
        {"coded": 1},
        0,
        Schedule(10_000, 1.2e-3, 0.15, work=0.43, fewest_filters=24, distilled=0.5),
        60_000,
        _with_every_layer("colour-jpeg-fast"),
    ),
    _recipe(
        "grey-recompressed",
        {"recompressed": 1},
        0,
        Schedule(20_000, 3e-3),
        100_000,
        Parent(_RELEASE, "grey-jpeg", (0, 1, 2, 3, 4, 5, 7)),
    ),
    _recipe(
        "colour-recompressed",
        {"recompressed": 1},
        0,
        Schedule(20_000, 3e-3),
        100_000,
        Parent(_RELEASE, "colour-jpeg", (0, 1, 2, 3, 5)),
    ),
    _recipe("mosaic", {"mosaic": 1}, 0.1, Schedule(20_000, 1.5e-3), 100_000),
)
RECIPES = {recipe.name: recipe for recipe in _RECIPES}
