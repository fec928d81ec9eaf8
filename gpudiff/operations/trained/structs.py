"""The arguments of the kernels. Each mirrors the structure of the same name under `kernels/`."""

from __future__ import annotations

from collections.abc import Iterable
from ctypes import Structure, c_double, c_float, c_int64
from typing import TYPE_CHECKING

import numpy as np

from ...models.shapes import KNOTS, NODES
from . import jpeg, repair

if TYPE_CHECKING:
    from .plan import Restoration


class Levels(Structure):
    """How values are scaled for the model, and the range that they must stay in."""

    _fields_ = (
        ("offset", c_double),
        ("unit", c_double),
        ("share", c_double),
        ("grain", c_double),
        ("farthest", c_double),
        ("low", c_double * 3),
        ("high", c_double * 3),
        ("channels", c_int64),
    )

    def __init__(self, plan: Restoration) -> None:
        low, high = zip(*plan.limits, strict=True)
        scale = (plan.offset, plan.noise.sigma, plan.share, plan.grain, plan.farthest)
        super().__init__(*scale, low, high, len(low))


class Faults(Structure):
    """Which pixels hold no measurement."""

    _fields_ = (
        *((name, c_double) for name in ("pepper", "salt", "hot_height")),
        ("padding", c_double * repair.Faults.MOST_PADDINGS),
        ("padding_line", c_int64 * repair.Faults.MOST_PADDINGS),
        ("least_alike", c_int64),
        ("least_line", c_int64),
    )

    def __init__(self, faults: repair.Faults) -> None:
        unused = ((np.nan, 0),) * (faults.MOST_PADDINGS - len(faults.padding))
        values, lines = zip(*faults.padding, *unused, strict=True)
        limits = (faults.least_alike, faults.least_line)
        super().__init__(faults.pepper, faults.salt, faults.hot_height, values, lines, *limits)


class Item(Structure):
    """One of the images that share a launch."""

    _fields_ = (("source", c_int64), ("target", c_int64), ("levels", Levels), ("faults", Faults))


class NoiseMap(Structure):
    """The noise of one item, in the units in which the model sees it."""

    _fields_ = (
        *((name, c_float) for name in ("darkest", "inverse_span")),
        ("curve", c_float * KNOTS),
        ("corner", c_float * 2),
        ("nodes_per_pixel", c_float * 2),
        ("places", c_float * NODES**2),
        *((name, c_float) for name in ("most_change", "origin", "black", "light_share")),
    )

    def __init__(self, plan: Restoration) -> None:
        darkest, span = plan.span
        noise = plan.noise
        steps = tuple((NODES - 1) / length for length in plan.size)
        origin, black = ((at - plan.offset) / noise.sigma for at in (plan.exposure.origin, 0))
        light = (origin, black, plan.exposure.share)
        places = (plan.corner, steps, noise.places)
        super().__init__(darkest, 1 / span, noise.curve, *places, plan.most_change, *light)


class Bounds(Structure):
    """How far the coefficients of one item's blocks may change, in units of its noise."""

    _fields_ = (
        ("most", c_float * (3 * 64)),
        ("to_component", c_float * 9),
        ("to_layer", c_float * 9),
        ("components", c_int64),
    )

    def __init__(self, plan: Restoration) -> None:
        super().__init__(components=len(plan.bounds))
        most = np.ravel(plan.bounds) / plan.noise.sigma
        self.most[: len(most)] = most.tolist()
        forward = jpeg.to_components(len(plan.limits))
        self.to_component[: forward.size] = forward.ravel().tolist()
        self.to_layer[: forward.size] = np.linalg.inv(forward).ravel().tolist()


class Cells(Structure):
    """One level's grid of cells, and the part of it to compute."""

    _fields_ = (
        *((name, c_int64) for name in ("slices", "rows", "columns", "pitch")),
        ("begin", c_int64 * 3),
        ("end", c_int64 * 3),
        *((name, c_int64) for name in ("coarse_pitch", "states_in", "last", "states_out")),
        *((name, c_int64) for name in ("first_row", "depth", "ring")),
    )

    NONE, SAME, COARSE = range(3)  # the values of `states_in`


class StreamStep(Structure):
    """Folding the image into one level's cells, or a stage on them."""

    _fields_ = (("grid", Cells), ("level", c_int64), ("stage", c_int64))

    FOLD = -1  # in place of a stage's number


def packed(structures: Iterable[Structure]) -> np.ndarray:
    """Structures one after another, as the floats in which they travel to a device."""
    return np.frombuffer(b"".join(map(bytes, structures)), np.float32)
