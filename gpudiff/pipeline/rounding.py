"""Noticing that integers cannot hold a faint result."""

from typing import Any

import numpy as np

from ..arrays import scratch
from ..arrays.image import to_floats
from ..backends import progress
from ..backends.tiling import Tile
from .filtering import PreparedFilter

_NOTICEABLE = 0.01  # of an image's total
_FAINT = 60  # Rounding moves a value by at most a half, which is under that share of this.
_VALUES = 1 << 14  # for a first look


def rounding_notes(
    prepared: PreparedFilter, values: np.ndarray, result: np.ndarray, tile: Tile | None = None
) -> list[str]:
    """A warning, if rounding the result of some values to integers changed its total by over 1%."""
    frames_left_out = tile and prepared.image.time_axis is not None  # A halo's are not filtered.
    if values.dtype.kind not in "ui" or frames_left_out or "left_alone" in prepared.chosen[0]:
        return []
    some = to_floats(values[:: max(values.size // _VALUES, 1) | 1])
    if not np.nansum(np.abs(some)) < _FAINT * some.size:
        return []
    known: Any = ~np.ma.getmask(values)

    def total(array: np.ndarray) -> float:
        return float(np.ma.getdata(array).sum(dtype=np.float64, where=known))

    before = total(values)
    after = total(result)
    signed = values.dtype.kind == "i"
    size = (
        sum(np.ma.filled(abs(part), 0).sum(dtype=np.float64) for part in values)
        if signed
        else before
    )
    if not abs(after - before) > _NOTICEABLE / 2 * size:
        return []

    with progress.listening(None):  # The filter itself may have changed the total.
        exact = prepared.apply(values, tile=tile, target=scratch.empty_like(result, np.float32))
    if not abs(lost := after - total(exact)) > _NOTICEABLE * size:
        return []
    return [
        f"Rounding to whole numbers changed its total by {lost / size:+.0%}. "
        "To keep faint values, pass --dtype float32."
    ]
