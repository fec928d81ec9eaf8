"""A few values far beyond all the others, such as one bright star or a cosmic ray's track.

They would set the scale of the whole estimate, so it is made without them.
"""

import numpy as np

from .examining.statistics import split

_STEEP = 400  # times the finest detail. A sample of less range is not searched.
_FEW_BLOCKS, _FEW_SHARE = 4, 0.005  # One star may lie on the corners of four blocks.
_FAR = 16  # times the range of the other blocks


def may_have_some(summary: np.ndarray, layers: int) -> bool:
    """From a sample's summary alone."""
    extent = summary["high"][:layers].max() - summary["low"][:layers].min()
    return bool(extent > _STEEP * summary["finest"])


def fences(lows: np.ndarray, highs: np.ndarray) -> tuple[float, float] | None:
    """The least and the greatest ordinary value, if some blocks' ends lie beyond those."""
    lows, highs = np.sort(lows[np.isfinite(lows)]), np.sort(highs[np.isfinite(highs)])
    few = min(_FEW_BLOCKS + int(_FEW_SHARE * len(lows)), len(lows) // 4)
    if not few:
        return None
    low, high = float(lows[few]), float(highs[-1 - few])
    reach = _FAR * (high - low)
    ends = low - reach, high + reach
    return ends if reach and (lows[0] < ends[0] or highs[-1] > ends[1]) else None


def find(values: np.ndarray) -> tuple[np.ndarray, tuple[float, float]] | None:
    """Where a (layers, y, x) sample has them, and the fences that they lie beyond."""
    blocks = split(values)
    if not blocks.size:
        return None
    ends = fences(*(end.reduce(blocks, (0, 2, 3)) for end in (np.fmin, np.fmax)))
    return ((values < ends[0]) | (values > ends[1]), ends) if ends else None
