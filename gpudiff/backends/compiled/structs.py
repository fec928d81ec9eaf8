"""The kernels' arguments. Each structure mirrors the one of the same name under `kernels/`."""

from collections.abc import Iterable
from ctypes import Structure, c_double, c_float, c_int64
from typing import Any

import numpy as np

from ...settings import parameters
from ...weights.shapes import KNOTS, NODES
from .. import plans
from ..numpy import jpeg
from ..protocol import Array

_TYPES = ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
REDUCTIONS = ("median", "trimmed-mean", "sigma", "snn")


def type_code(dtype: np.dtype) -> int:
    """The kernels' number for a type."""
    return _TYPES.index(dtype.str[1:])


def on_four_axes(channel: Any, spatial: Array, flat: Any) -> tuple[Any, ...]:
    """A value for each of the kernels' four axes. A flat image is (channels, height, 1, width)."""
    return (channel, *spatial) if len(spatial) == 3 else (channel, spatial[0], flat, spatial[1])


class Span(Structure):
    """The elements that a kernel visits."""

    _fields_ = (("begin", c_int64), ("end", c_int64))


class Box(Structure):
    """Part of an image."""

    _fields_ = (("begin", c_int64 * 4), ("end", c_int64 * 4))


class Layout(Structure):
    """Where an array's values are."""

    _fields_ = (("shape", c_int64 * 4), ("stride", c_int64 * 4), ("type", c_int64))

    def __init__(self, array: Array) -> None:
        shape, strides = array.shape, array.strides
        super().__init__(
            on_four_axes(shape[0], shape[1:], 1),
            on_four_axes(strides[0], strides[1:], 0),
            type_code(array.dtype),
        )


class Diffusion(Structure):
    """One diffusion step."""

    _fields_ = (
        ("sharpness", c_double * 4),
        ("rate", c_double * 4),
        ("radius", c_int64 * 4),
        *((name, c_int64) for name in ("conductance", "central", "color", "missing")),
    )

    def __init__(self, plan: plans.Diffusion, channels: int, dtype: np.dtype) -> None:
        super().__init__(
            on_four_axes(0, plan.sharpness(channels, dtype), 0),
            on_four_axes(0, plan.rates, 0),
            on_four_axes(0, [len(side) for side in plan.taps], 0),
            parameters.CONDUCTANCE.choices.index(plan.conductance),
            plan.scheme == "central",
            parameters.COLOR.choices.index(plan.color),
            plan.missing,
        )


class Window(Structure):
    """One pass of a window filter."""

    _fields_ = (
        ("tolerance", c_double),
        *((name, c_int64) for name in ("reduction", "size", "border", "dropped")),
    )

    def __init__(self, plan: plans.Window) -> None:
        border = parameters.MODE.choices.index(plan.mode)
        reduction = REDUCTIONS.index(plan.reduction)
        super().__init__(plan.tolerance, reduction, plan.size, border, plan.dropped)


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

    def __init__(self, plan: plans.Restoration) -> None:
        low, high = zip(*plan.limits, strict=True)
        scale = (plan.offset, plan.noise.sigma, plan.share, plan.grain, plan.farthest)
        super().__init__(*scale, low, high, len(low))


class Faults(Structure):
    """Which pixels hold no measurement."""

    _fields_ = (
        *((name, c_double) for name in ("pepper", "salt", "hot_height")),
        ("padding", c_double * plans.Faults.MOST_PADDINGS),
        ("padding_line", c_int64 * plans.Faults.MOST_PADDINGS),
        ("least_alike", c_int64),
        ("least_line", c_int64),
    )

    def __init__(self, faults: plans.Faults) -> None:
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
        *((name, c_float) for name in ("most_change", "origin", "light_share")),
    )

    def __init__(self, plan: plans.Restoration) -> None:
        darkest, span = plan.span
        noise = plan.noise
        steps = tuple((NODES - 1) / length for length in plan.size)
        light = ((plan.exposure.origin - plan.offset) / noise.sigma, plan.exposure.share)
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

    def __init__(self, plan: plans.Restoration) -> None:
        super().__init__(components=len(plan.bounds))
        most = np.ravel(plan.bounds) / plan.noise.sigma
        self.most[: len(most)] = most.tolist()
        forward = jpeg.to_components(len(plan.limits))
        self.to_component[: forward.size] = forward.ravel().tolist()
        self.to_layer[: forward.size] = np.linalg.inv(forward).ravel().tolist()


def packed(structures: Iterable[Structure]) -> np.ndarray:
    """Structures one after another, as the floats in which they travel to a device."""
    return np.frombuffer(b"".join(map(bytes, structures)), np.float32)


class Cells(Structure):
    """One level's grid of cells, and the part of it to compute."""

    _fields_ = (
        *((name, c_int64) for name in ("slices", "rows", "columns", "pitch")),
        ("begin", c_int64 * 3),
        ("end", c_int64 * 3),
        *((name, c_int64) for name in ("coarse_pitch", "states_in", "last", "states_out")),
        *((name, c_int64) for name in ("first_row", "depth")),
    )

    NONE, SAME, COARSE = range(3)  # the values of `states_in`


class Grid(Structure):
    """The part of a stack of padded planes that a stencil visits. A flat image has one slice."""

    _fields_ = (
        ("shape", c_int64 * 3),
        ("stride", c_int64 * 3),
        *((name, c_int64) for name in ("plane", "first", "axes")),
    )


class Terms(Structure):
    """A stencil's constants. Each stencil says what they mean to it."""

    _fields_ = (
        ("scale", c_double * 3),
        *((name, c_double) for name in ("rate", "threshold", "guard")),
        *((name, c_int64) for name in ("count", "step")),
    )
