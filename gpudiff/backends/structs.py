"""The arguments that many kernels share. Each mirrors a structure under `kernels/`."""

from ctypes import Structure, c_double, c_int64
from typing import Any

import numpy as np

from . import Array

_TYPES = ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")


def type_code(dtype: np.dtype) -> int:
    """The kernels' number for a type."""
    return _TYPES.index(dtype.str[1:])


def c_type(dtype: np.dtype) -> str:
    """The C++ name of a type to work in."""
    return "float" if dtype == np.float32 else "double"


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


class DiffusionStep(Structure):
    """`Diffusion` in `kernels/diffusion.h`. The CPU converts types by a sweep of no steps."""

    _fields_ = (
        ("sharpness", c_double * 4),
        ("rate", c_double * 4),
        ("radius", c_int64 * 4),
        *((name, c_int64) for name in ("conductance", "central", "color", "missing")),
    )
