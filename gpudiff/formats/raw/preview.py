"""A small picture of a negative, for file browsers. Each of its pixels is a block of the sensor."""

import numpy as np

from . import tags
from .tags import Negative

_SIDE = 1024  # about the most that its longer side has


def preview(negative: Negative, light: np.ndarray) -> np.ndarray:
    """8-bit sRGB, with the camera's white balance, and not yet turned upright."""
    pattern = negative.pattern
    light = np.atleast_3d(light)
    period = (1, 1) if pattern is None else pattern.shape
    unit = int(np.lcm(*period))
    height, width = len(light), light.shape[-2]
    step = min(-(-max(height, width) // (_SIDE * unit)) * unit, height, width)
    rows, columns = height // step, width // step
    sums = np.zeros((rows, columns, 3), np.float32)
    counts = np.zeros(3)
    for y, x in np.ndindex(min(period[0], step), min(period[1], step)):
        colours = slice(None) if pattern is None else [pattern[y, x]]
        sums[..., colours] += light[y::step, x::step][:rows, :columns]
        counts[colours] += 1
    extent = negative.white.mean() - negative.values(tags.BLACK, 0).mean()
    neutral = np.resize(negative.values(tags.NEUTRAL, 1), 3)
    balanced = np.minimum(sums / (counts.clip(1) * extent * neutral / neutral.max()), 1)
    linear = balanced @ _to_srgb(negative).T * 2 ** negative.values(tags.BASELINE_EXPOSURE, 0)[0]
    return to_srgb_bytes(linear)


def to_srgb_bytes(linear: np.ndarray) -> np.ndarray:
    """From light on 0..1."""
    return np.rint(255 * _with_curve(np.nan_to_num(linear).clip(0, 1))).astype(np.uint8, order="C")


def _to_srgb(negative: Negative) -> np.ndarray:
    """From balanced camera colours. White stays white."""
    matrix = negative.values(tags.SECOND_COLOUR_MATRIX, *negative.values(tags.COLOUR_MATRIX))
    if len(matrix) != 9:
        return np.eye(3)
    from_srgb = matrix.reshape(3, 3) @ tags.SRGB_TO_XYZ
    whites = from_srgb.sum(1, keepdims=True)
    return np.linalg.pinv(from_srgb / whites) if whites.all() else np.eye(3)


def _with_curve(linear: np.ndarray) -> np.ndarray:
    """That of sRGB."""
    return np.where(linear < 0.0031308, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
