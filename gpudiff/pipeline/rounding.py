"""Noticing that integers cannot hold a faint result."""

from typing import Any

import numpy as np

from ..arrays.image import Image, to_floats
from ..arrays.running import run_into
from ..backends import progress
from ..backends.plans import Plan

_NOTICEABLE = 0.01  # of an image's total
_FAINT = 60  # Rounding moves a value by at most a half, which is under that share of this.
_VALUES = 1 << 14  # for a first look


def rounding_note(plan: Plan, image: Image, result: np.ndarray, backend: str) -> str | None:
    """A warning, if rounding the result to integers changed its total by over 1%."""
    if image.dtype.kind == "f":
        return None
    some = to_floats(image.array[:: max(image.array.size // _VALUES, 1) | 1])
    if not np.nansum(np.abs(some)) < _FAINT * some.size:
        return None
    known: Any = ~np.ma.getmask(image.array)

    def total(values: np.ndarray) -> float:
        return float(np.ma.getdata(values).sum(dtype=np.float64, where=known))

    before = total(image.array)
    after = total(result)
    signed = image.dtype.kind == "i"
    size = (
        sum(np.ma.filled(abs(part), 0).sum(dtype=np.float64) for part in image.array)
        if signed
        else before
    )
    if not abs(after - before) > _NOTICEABLE / 2 * size:
        return None
    from ..formats import scratch  # It loads Pillow, which a call on an array must not.

    with progress.listening(None):  # The filter itself may have changed the total.
        run_into(plan, image, backend, exact := scratch.empty_like(result, np.float32))
    if not abs(lost := after - total(exact)) > _NOTICEABLE * size:
        return None
    return (
        f"Rounding to whole numbers changed its total by {lost / size:+.0%}. "
        "To keep faint values, pass --dtype float32."
    )
