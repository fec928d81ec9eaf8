"""Between a colour mosaic and the three channels that the trained stages see, as defined."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...models.shapes import GRID

if TYPE_CHECKING:
    from .plan import Restoration


Pattern = tuple[tuple[int, ...], ...]  # of colour filters: 0 is red, 1 green and 2 blue


# The weights of interpolation along each axis. The outer two matter only where the nearest eight
# neighbours lack a colour: at a border, or beside missing pixels.
TAPS = (1 / 32, 1.0, 2.0, 1.0, 1 / 32)
REACH = len(TAPS) // 2


def colours_at(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The colour of each pixel at those rows and columns of a mosaic."""
    return np.array(pattern)[np.ix_(rows % len(pattern), columns % len(pattern[0]))]


def demosaic(mosaic: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """(3, y, x): each pixel keeps its own value, and takes the others from its neighbours."""
    known = ~np.isnan(mosaic)
    channels = []
    for colour in range(3):
        own = colours == colour
        sampled = own & known
        weight = _smoothed(sampled.astype(mosaic.dtype))
        with np.errstate(invalid="ignore"):
            mean = _smoothed(np.where(sampled, mosaic, 0)) / weight
        channels.append(np.where(own, mosaic, mean))
    return np.stack(channels)


def remosaic(channels: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """(y, x): each pixel's own colour."""
    return np.take_along_axis(channels, colours[None], 0)[0]


def _smoothed(plane: np.ndarray) -> np.ndarray:
    for _ in range(2):
        padded = np.pad(plane, ((REACH, REACH), (0, 0)))
        plane = np.sum([tap * padded[n : n + len(plane)] for n, tap in enumerate(TAPS)], 0).T
    return plane


def places_on_grid(plan: Restoration, sides: tuple[int, ...]) -> list[np.ndarray]:
    """The whole mosaic's rows and columns that an array holds, once it is mirrored to the grid."""
    return [
        corner + np.pad(np.arange(side), (0, -side % GRID), "symmetric")
        for corner, side in zip(plan.corner, sides, strict=True)
    ]
