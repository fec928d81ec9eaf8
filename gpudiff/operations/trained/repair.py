"""Finding faulty pixels, and filling them from their neighbours. Images are (layers, y, x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

GROWTH, RELAXATION = 8, 12  # rounds of each part of the filling


@dataclass(frozen=True)
class Faults:
    """Pixels that hold no measurement. They are filled from their neighbours before denoising.

    A pixel that equals `pepper` or `salt` is a speck, unless at least `least_alike` others in its
    5 x 5 window equal it too, or it lies in a straight line of `least_line` that do.
    A hot pixel stands alone, at least `hot_height` above its neighbours.
    `padding` has (value, length): pixels of that value, in a line of that length, stay as they are.
    """

    pepper: float = math.nan
    salt: float = math.nan
    least_alike: int = 0
    least_line: int = 0
    speck_share: float = 0.0
    hot_height: float = math.inf
    padding: tuple[tuple[float, int], ...] = ()

    LONGEST_LINE, MOST_PADDINGS = 16, 4

    @property
    def repairs(self) -> bool:
        """Whether there are specks or hot pixels."""
        return self.speck_share > 0 or self.hot_height < math.inf


def neighbours(image: np.ndarray, reach: int) -> Callable[[int, int], np.ndarray]:
    """A function that gives the image as seen from (dy, dx) away, with mirrored borders."""
    padded = np.pad(image, ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    _, height, width = image.shape
    return lambda dy, dx: padded[:, reach + dy :, reach + dx :][:, :height, :width]


def count_near(marked: np.ndarray, reach: int) -> np.ndarray:
    """How many other pixels are marked in the square around each pixel."""
    _, height, width = marked.shape
    padded = np.pad(marked.astype(np.int8), ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    span = range(2 * reach + 1)
    columns = reduce(np.add, (padded[:, dy : dy + height] for dy in span))
    return reduce(np.add, (columns[..., dx : dx + width] for dx in span)) - marked


def on_line(marked: np.ndarray, least: int) -> np.ndarray:
    """The marked pixels that lie in a straight line of at least that many."""
    padded = np.pad(marked, ((0, 0), (least, least), (least, least)), "symmetric")
    width = padded.shape[2]
    # Each jump doubles the length of the line that is known, until that is long enough.
    jumps = [min(1 << n, least - (1 << n)) for n in range((least - 1).bit_length())]
    found = np.zeros(padded.size, bool)
    for step in 1, width, width + 1, width - 1:
        line = padded.flatten()
        for jump in jumps:  # Only the first pixel of each whole line stays.
            line[: -jump * step] &= line[jump * step :]
        for jump in jumps:  # From that, the line grows back.
            line[jump * step :] |= line[: -jump * step]
        found |= line
    return found.reshape(padded.shape)[:, least:-least, least:-least]


def find_padding(image: np.ndarray, faults: Faults) -> np.ndarray:
    """The pixels that are padding."""
    found = np.zeros(image.shape, bool)
    for value, length in faults.padding:
        found |= on_line(image == value, length)
    return found


def find_specks(image: np.ndarray, faults: Faults) -> np.ndarray:
    """The pixels of a speck's value that have few like them nearby, and lie on no line."""
    found = np.zeros(image.shape, bool)
    if not faults.speck_share:
        return found
    kinds = [image == faults.pepper, image == faults.salt]
    # Where the picture itself is pure black and white, half as many are already text.
    bilevel = count_near(kinds[0] | kinds[1], 2) == 24
    least = np.where(bilevel, (faults.least_alike + 1) // 2, faults.least_alike)
    for marked in kinds:
        found |= marked & (count_near(marked, 2) < least) & ~on_line(marked, faults.least_line)
    return found


class Spikes(NamedTuple):
    """Pixels that stand far above all of their neighbours."""

    where: tuple[np.ndarray, ...]
    heights: np.ndarray  # above the mean of the diagonal neighbours
    skirts: np.ndarray  # how far the mean of the nearest four is above that
    spreads: np.ndarray  # from the lowest neighbour to the second highest

    @property
    def hot(self) -> np.ndarray:
        """Which are a sensor's faults. A lens would have spread some light to the nearest four."""
        return (self.skirts < 0.1 * self.heights) & (self.heights > 3 * self.spreads)


def find_spikes(image: np.ndarray, least: float) -> Spikes:
    """The pixels that are over `least` above all but one of their eight neighbours."""
    # A spike is far above the pixel before it, or the one after it. Few others are.
    values = image.ravel()
    _, height, width = image.shape
    steps = np.diff(values)
    candidates = np.flatnonzero(np.r_[False, steps > least] | np.r_[steps < -least, False])
    layer, y, x = where = np.unravel_index(candidates, image.shape)
    offsets = [(0, -1), (0, 1), (-1, 0), (1, 0), (-1, -1), (-1, 1), (1, -1), (1, 1)]
    around = np.array(
        [
            image[layer, (y + dy).clip(0, height - 1), (x + dx).clip(0, width - 1)]
            for dy, dx in offsets
        ]
    )
    ranked = np.sort(around, 0)
    # Each mean leaves out its highest value, which may be a second hot pixel.
    nearest, corners = ((four.sum(0) - four.max(0)) / 3 for four in (around[:4], around[4:]))
    high = (image[where] - least > ranked[-2]) & ~np.isnan(ranked[-1])
    parts = (image[where] - corners, nearest - corners, ranked[-2] - ranked[0])
    return Spikes(tuple(index[high] for index in where), *(part[high] for part in parts))


def find_damage(image: np.ndarray, faults: Faults) -> np.ndarray:
    """The specks and the hot pixels."""
    found = find_specks(image, faults)
    if faults.hot_height < np.inf:
        spikes = find_spikes(image, faults.hot_height)
        found[spikes.where] |= spikes.hot
    return found


def fill(image: np.ndarray) -> np.ndarray:
    """Replace each NaN: grow the picture into the holes, then relax them like a thin plate."""
    holes = np.isnan(image)
    for _ in range(GROWTH):
        if not np.isnan(image).any():
            break
        image = grow(image)
    # Where growth did not reach, the value is 0, and too far from the picture to matter.
    holes = holes & ~np.isnan(image)
    image = np.nan_to_num(image)
    for _ in range(RELAXATION):
        at = neighbours(image, 2)
        bending = 20 * image - 8 * _cross(at, 1) + 2 * _corners(at) + _cross(at, 2)
        image = np.where(holes, image - bending / 34, image)
    return image


def grow(image: np.ndarray) -> np.ndarray:
    """Give each NaN the weighted mean of its known neighbours, if it has any."""
    known = ~np.isnan(image)
    with np.errstate(invalid="ignore"):
        mean = _around(np.where(known, image, 0)) / _around(known.astype(image.dtype))
    return np.where(known, image, mean)


def _around(image: np.ndarray) -> np.ndarray:
    at = neighbours(image, 1)
    return 3 * _cross(at, 1) + _corners(at)


def _cross(at: Callable[[int, int], np.ndarray], n: int) -> np.ndarray:
    return at(-n, 0) + at(n, 0) + at(0, -n) + at(0, n)


def _corners(at: Callable[[int, int], np.ndarray]) -> np.ndarray:
    return at(-1, -1) + at(-1, 1) + at(1, -1) + at(1, 1)
