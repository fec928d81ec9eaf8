"""Measuring on a user's own picture how much of a faint spot's light a method keeps.

What was removed can look like pure noise and still hold most of the faintest structure.
"""

from dataclasses import replace

import numpy as np

from ..arrays.image import Image, to_floats
from ..backends import progress
from ..methods.choosing import Settings
from ..pipeline.filtering import Piece, prepare

HEIGHTS = (1, 2, 3, 4, 6, 8)  # of a spot's peak, over the noise's deviation
_WIDTH, _CELL = 1.5, 20  # a spot's deviation, and the side of the square that it has to itself
_APERTURE = 2.5 * _WIDTH
_TRUSTED = 0.9
_FEWEST_OF_EACH = 2


def light_kept(
    values: np.ndarray, sigma: float, settings: Settings, backend: str
) -> dict[int, float]:
    """For each height, the share. A picture of (y, x, channels) may be too small to give any."""
    rows, columns = (side // _CELL for side in values.shape[:2])
    if rows * columns < _FEWEST_OF_EACH * len(HEIGHTS):
        return {}
    plain = Image(to_floats(values[: rows * _CELL, : columns * _CELL], np.float32), 2)
    y, x = np.indices((_CELL, _CELL)) - _CELL // 2
    spot = np.exp(-(y**2 + x**2) / (2 * _WIDTH**2))
    aperture = np.hypot(y, x) <= _APERTURE
    order = np.random.default_rng(0).permutation(rows * columns).reshape(rows, columns)
    heights = np.take(HEIGHTS, order % len(HEIGHTS))
    spots = sigma * np.kron(heights, spot).astype(np.float32)[..., None]
    # The part may look cleaner than the whole did.
    changed = {"assume_noisy": True, "spacing": None}
    options = {name: changed.get(name, value) for name, value in settings.options.items()}
    prepared = prepare(Piece(plain), replace(settings, options=options), backend)
    with progress.listening(None):
        without, added = prepared.apply(), prepared.apply(plain.array + spots)
    cells = (added - without).mean(2).reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2)
    shares = cells[..., aperture].sum(-1) / (sigma * heights * spot[aperture].sum())
    known = {height: shares[(heights == height) & ~np.isnan(shares)] for height in HEIGHTS}
    return {height: float(each.mean()) for height, each in known.items() if len(each)}


def in_words(kept: dict[int, float], sigma: float) -> str:
    """From which height brightness can be trusted, and what fainter spots keep."""
    if not kept:
        return ""
    shares = ", ".join(f"{share:.0%} at {height}" for height, share in kept.items())
    measured = f"Added spots kept this much of their light: {shares} times the noise."
    doubtful = max((height for height, share in kept.items() if share < _TRUSTED), default=0)
    if not (trusted := min((height for height in kept if height > doubtful), default=0)):
        return f"Measure the brightness of small spots in the original. {measured}"
    return (
        f"A small spot's brightness can be trusted from a height of {trusted * sigma:.3g}, "
        f"which is {trusted} times the noise. {measured}"
    )
