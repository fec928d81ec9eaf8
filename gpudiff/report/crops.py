"""Choosing the part of a picture to show at full size."""

from itertools import product

import numpy as np

from . import page

SIDE = 384
_MOST_ALONG = 8  # places that are tried on each axis

Crop = tuple[slice, ...]


def middle_plane(values: np.ndarray) -> np.ndarray:
    """An image, or the middle one of a stack."""
    return values[tuple(n // 2 for n in values.shape[:-3])]


def central(plane: np.ndarray) -> Crop:
    """The middle."""
    return tuple(slice(max(n - SIDE, 0) // 2, (n + SIDE) // 2) for n in plane.shape[:2])


def most_changed(before: np.ndarray, after: np.ndarray) -> Crop:
    """Where most was removed."""
    starts = (
        np.linspace(0, max(n - SIDE, 0), min(-(-n // SIDE), _MOST_ALONG)).astype(int)
        for n in before.shape[:2]
    )
    crops = [np.s_[y : y + SIDE, x : x + SIDE] for y, x in product(*starts)]
    return max(crops, key=lambda crop: page.removed(before[crop], after[crop])[1])
