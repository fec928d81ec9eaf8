"""Measuring on a user's own picture what a method does to faint spots, and how many it makes.

What was removed can look like pure noise and still hold most of the faintest structure.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays.image import Facts, Image, to_floats
from ..backends import progress
from ..methods.choosing import Settings
from ..operations import restorations
from ..pipeline.filtering import Piece, prepare

HEIGHTS = (1, 2, 3, 4, 6, 8)  # of a spot's peak, over the noise's deviation
_WIDTH, _CELL = 1.5, 20  # a spot's deviation, and the side of the square that it has to itself
_APERTURE = 2.5 * _WIDTH
_TRUSTED = 0.9
_FEWEST_OF_EACH = 2
_VISIBLE, _CONFIRMED = 0.6, 1 / 3  # of the noise nearby; and the share that the truth shows


class Spots(NamedTuple):
    """For each height, the share of a spot's light that is kept; and the count of false spots."""

    on_even_ground: dict[int, float]
    inside_structures: dict[int, float]  # where the picture varies by more than its noise
    false: int
    pixels: int


def measure(
    values: np.ndarray, facts: Facts, sigma: float, settings: Settings, backend: str
) -> Spots | None:
    """On (y, x, channels). There is no result for a photograph, or for too small a picture."""
    from scipy.ndimage import gaussian_filter

    rows, columns = (side // _CELL for side in values.shape[:2])
    if rows * columns < _FEWEST_OF_EACH * len(HEIGHTS):
        return None
    plain = Image(to_floats(values[: rows * _CELL, : columns * _CELL], np.float32), 2)
    # The part may look cleaner than the whole did.
    changed = {"assume_noisy": True, "spacing": None}
    options = {name: changed.get(name, value) for name, value in settings.options.items()}
    prepared = prepare(Piece(plain), replace(settings, options=options), backend)
    micrograph = any(plan.noise.traits.micrograph > 0.5 for plan in restorations(prepared.plan))
    if not (facts.instrument or micrograph or (values.shape[2] != 3 and values.itemsize > 1)):
        return None
    y, x = np.indices((_CELL, _CELL)) - _CELL // 2
    spot = np.exp(-(y**2 + x**2) / (2 * _WIDTH**2))
    aperture = np.hypot(y, x) <= _APERTURE
    order = np.random.default_rng(0).permutation(rows * columns).reshape(rows, columns)
    heights = np.take(HEIGHTS, order % len(HEIGHTS))
    spots = sigma * np.kron(heights, spot).astype(np.float32)[..., None]

    def by_cell(image: np.ndarray) -> np.ndarray:
        return image.mean(2).reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2)

    with progress.listening(None):
        without, added = prepared.apply(), prepared.apply(plain.array + spots)
        # The result stands for a true scene. It gets the picture's own noise, from another place.
        removed = np.nan_to_num(plain.array - without)
        level = np.sqrt(gaussian_filter(np.square(removed / sigma), (6, 6, 0))) + 1e-6
        noisy = without + level * np.roll(removed / level, (_CELL, _CELL), (0, 1))
        again = prepared.apply(noisy)
    shares = by_cell(added - without)[..., aperture].sum(-1) / (
        sigma * heights * spot[aperture].sum()
    )
    busy = by_cell(without).std((2, 3)) > sigma / 2

    def kept(where: np.ndarray) -> dict[int, float]:
        each = {
            height: shares[where & (heights == height) & ~np.isnan(shares)] for height in HEIGHTS
        }
        return {height: float(own.mean()) for height, own in each.items() if len(own)}

    planes = np.moveaxis(np.nan_to_num(np.stack([again, without, noisy]) / sigma), 3, 1)
    false = int(false_spots(*planes).sum())
    return Spots(kept(~busy), kept(busy), false, rows * columns * _CELL**2)


def false_spots(result: np.ndarray, truth: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """Where (..., y, x) has a peak above its surroundings, of which the truth shows little."""
    from scipy.ndimage import gaussian_filter, maximum_filter

    def heights(values: np.ndarray) -> np.ndarray:
        fine, coarse = (gaussian_filter(values, width, axes=(-2, -1)) for width in (0.7, 3))
        return fine - coarse

    ours, theirs = heights(result), heights(truth)
    noise = np.sqrt(gaussian_filter(np.square(noisy - truth), 6, axes=(-2, -1)))
    peaks = (ours == maximum_filter(ours, 5, axes=(-2, -1))) & (ours > _VISIBLE * noise)
    return peaks & (theirs < _CONFIRMED * ours)


def in_words(found: Spots, sigma: float) -> str:
    """From which height brightness can be trusted, what fainter spots keep, and the false ones."""
    places = {"on even ground": found.on_even_ground, "inside structures": found.inside_structures}
    pairs = [pair for kept in places.values() for pair in kept.items()]
    doubtful = max((height for height, share in pairs if share < _TRUSTED), default=0)
    if trusted := min((height for height, _ in pairs if height > doubtful), default=0):
        sentences = [
            f"A small spot's brightness can be trusted from a height of {trusted * sigma:.3g}, "
            f"which is {trusted} times the noise."
        ]
    else:
        sentences = ["Measure the brightness of small spots in the original."]
    for place, kept in places.items():
        if shares := ", ".join(f"{share:.0%} at {height}" for height, share in kept.items()):
            sentences.append(f"Spots added {place} kept {shares} times the noise.")
    sentences.append(f"In {found.pixels:,} pixels, the count of false spots was {found.false}.")
    return " ".join(sentences)
