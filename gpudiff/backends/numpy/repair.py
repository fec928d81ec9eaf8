"""Finding impulses, and filling holes by diffusion from their neighbours. Images are (c, y, x)."""

from collections.abc import Callable

import numpy as np

from ..plans import Impulses, Restoration


def neighbours(image: np.ndarray, reach: int) -> Callable[[int, int], np.ndarray]:
    """A function that gives the image as seen from (dy, dx) away, with mirrored borders."""
    padded = np.pad(image, ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    _, height, width = image.shape
    return lambda dy, dx: padded[:, reach + dy :, reach + dx :][:, :height, :width]


def count_near(marked: np.ndarray, reach: int) -> np.ndarray:
    """How many other pixels are marked in the square around each pixel."""
    at, span = neighbours(marked.astype(np.int8), reach), range(-reach, reach + 1)
    return sum((at(dy, dx) for dy in span for dx in span), -at(0, 0))


def find_impulses(image: np.ndarray, impulses: Impulses) -> np.ndarray:
    """The pixels of an impulse's value that are in no crowd and on no line."""
    found = np.zeros(image.shape, bool)
    if not impulses.share:
        return found
    kinds = [image == impulses.pepper, image == impulses.salt]
    # Where the picture itself is pure black and white, half a crowd is already text.
    bilevel = count_near(kinds[0] | kinds[1], 2) == 24
    crowd = np.where(bilevel, (impulses.crowd + 1) // 2, impulses.crowd)
    for marked in kinds:
        stray, at = marked & (count_near(marked, 2) < crowd), neighbours(marked, impulses.run)
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1)):
            length = np.ones(image.shape, np.int8)
            for sign in (-1, 1):
                unbroken = marked.copy()
                for n in range(1, impulses.run):
                    unbroken &= at(sign * n * dy, sign * n * dx)
                    length += unbroken
            stray &= length < impulses.run
        found |= stray
    return found


def fill(image: np.ndarray) -> np.ndarray:
    """Replace each NaN: grow the picture into the holes, then relax them like a thin plate."""
    holes = np.isnan(image)
    for _ in range(Restoration.GROWTH):
        known = ~np.isnan(image)
        if known.all():
            break
        with np.errstate(invalid="ignore"):
            mean = _around(np.where(known, image, 0)) / _around(known.astype(image.dtype))
        image = np.where(known, image, mean)
    image = np.nan_to_num(image)
    for _ in range(Restoration.RELAXATION):
        at = neighbours(image, 2)
        bending = 20 * image - 8 * _cross(at, 1) + 2 * _corners(at) + _cross(at, 2)
        image = np.where(holes, image - bending / 34, image)
    return image


def _around(image: np.ndarray) -> np.ndarray:
    at = neighbours(image, 1)
    return 3 * _cross(at, 1) + _corners(at)


def _cross(at: Callable[[int, int], np.ndarray], n: int) -> np.ndarray:
    return at(-n, 0) + at(n, 0) + at(0, -n) + at(0, n)


def _corners(at: Callable[[int, int], np.ndarray]) -> np.ndarray:
    return at(-1, -1) + at(-1, 1) + at(1, -1) + at(1, 1)
