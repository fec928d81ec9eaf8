"""The kernels' arguments. Each structure mirrors the one of the same name under `kernels/`."""

from ctypes import Structure, c_double, c_float, c_int64

import numpy as np

from ..settings import parameters
from . import plans
from .protocol import Array

_TYPES = ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")
REDUCTIONS = ("median", "trimmed-mean", "sigma", "snn")


def type_code(dtype: np.dtype) -> int:
    """The kernels' number for a type."""
    return _TYPES.index(dtype.str[1:])


def four(channel: float, spatial: Array, flat: float) -> tuple[float, ...]:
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
            four(shape[0], shape[1:], 1), four(strides[0], strides[1:], 0), type_code(array.dtype)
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
            four(0, plan.sharpness(channels, dtype), 0),
            four(0, plan.rates, 0),
            four(0, [len(side) for side in plan.taps], 0),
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
    """How values are scaled for the model, and which of them are impulses."""

    _fields_ = (
        *((name, c_double) for name in ("offset", "unit", "pepper", "salt")),
        ("crowd", c_int64),
        ("run", c_int64),
    )

    def __init__(self, plan: plans.Restoration) -> None:
        found = plan.impulses
        super().__init__(plan.offset, plan.unit, found.pepper, found.salt, found.crowd, found.run)


class Basis(Structure):
    """A rotation of up to three channels."""

    _fields_ = (("matrix", c_float * 9),)

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(tuple(np.pad(matrix, (0, 3 - len(matrix))).flat))


class Curve(Structure):
    """The noise's strength against brightness."""

    _fields_ = (("start", c_float), ("step", c_float), ("strength", c_float * 8))
