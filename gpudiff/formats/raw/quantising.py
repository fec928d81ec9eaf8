"""From a picture's light back to the sensor's stored values."""

from dataclasses import replace

import numpy as np

from .. import ifd
from ..ifd import tag_of
from . import tags
from .tags import Negative

_LARGEST = 2**16 - 1
# Rounding is lost in noise of this many steps, even in the tenth of it that denoising may leave.
_COARSE_NOISE = 8.0
_ROWS_SAMPLED, _DARK_SHARE = 64, 0.2


def with_light(negative: Negative, light: np.ndarray) -> Negative:
    """The negative with new values in its active area. What was clipped stays so."""
    before = negative.stored[negative.active]
    values = np.array(light, np.float32).reshape(before.shape)
    if negative.lossy:
        stored = negative.stored.copy()
        stored[negative.active] = np.rint(values).clip(0, 255)
        return replace(negative, stored=stored)
    negative.add_black(values, 1)
    np.copyto(values, before, where=before >= negative.white.astype(np.float32))
    if negative.stored.dtype.kind == "f":
        stored = negative.stored.astype(np.float32)
        stored[negative.active] = values
        return replace(negative, stored=stored)
    scale = _scale(negative, before, values)
    stored = np.minimum(negative.stored, _LARGEST // scale, dtype=np.uint32).astype(np.uint16)
    stored *= scale
    values *= scale
    stored[negative.active] = np.rint(values, out=values).clip(0, _LARGEST, out=values)
    return replace(negative, stored=stored, sensor=negative.sensor | _levels(negative, scale))


def _scale(negative: Negative, before: np.ndarray, after: np.ndarray) -> int:
    """A power of two that gives the result finer steps, if the shadows' noise was only a few."""
    if tags.FIRST_OPCODES in negative.sensor:  # Those act on the stored values themselves.
        return 1
    rows = np.s_[:: max(len(before) // _ROWS_SAMPLED, 1)]
    dark = after[rows] <= np.quantile(after[rows], _DARK_SHARE)
    if np.std((before[rows] - after[rows])[dark]) >= _COARSE_NOISE:
        return 1
    return 1 << max(16 - int(negative.white.max()).bit_length(), 0)


def _levels(negative: Negative, scale: int) -> ifd.Directory:
    if scale == 1:
        return {}
    types = {
        tags.WHITE: ifd.LONG,
        tags.BLACK: ifd.RATIONAL,
        tags.BLACK_BY_COLUMN: ifd.SIGNED_RATIONAL,
        tags.BLACK_BY_ROW: ifd.SIGNED_RATIONAL,
    }
    stated = types.keys() & negative.sensor.keys()
    return {code: tag_of(types[code], scale * negative.values(code)) for code in stated}
