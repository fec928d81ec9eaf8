"""What the rules need to know of a whole sample, as defined. `kernels/cuda/summary.cu` follows."""

import numpy as np

from .statistics import SIDE

MOST_TIES = 0.25  # A block with more pixels that equal the next is clipped, masked or flattened.
_MOSAIC_POWER = 12  # Odd and even pixels differ by this times the power of the nearest detail.
_PEAK = 14  # Noise alone gives a block a peak this high about once in thirty.

# `kernels/sample.h` has the same structure.
SUMMARY = np.dtype(
    [
        ("low", "f8", 3),  # of each layer
        ("high", "f8", 3),
        ("roughness", "f8", 3),  # of each layer, summed over the whole blocks
        ("finest", "f8"),  # the median over the blocks of their median finest detail
        ("power", "f4", (7, 7)),  # the blocks' mean, for luma
        ("seams", "f4", (2, 8)),  # summed over the whole blocks
        ("holes", "f4"),
        ("lines", "f4"),
        ("whole", "f4"),  # how many blocks have no holes
        ("coloured", "f4"),  # how many of those have layers that differ
        ("checkered", "f4"),  # and how many have odd and even pixels that differ along both axes
        ("peaked", "f4"),  # or a peak in their spectrum
        ("calmest", "f4"),  # the least deviation of one that has few ties, over the sample's range
    ],
    align=True,
)


def summarise(statistics: np.ndarray, layers: int) -> np.ndarray:
    """The SUMMARY of blocks' STATISTICS."""
    found = np.zeros((), SUMMARY)
    if not len(statistics):
        return found
    lows, highs = statistics["low"][:, :layers], statistics["high"][:, :layers]
    found["low"][:layers], found["high"][:layers] = lows.min(0), highs.max(0)
    whole = statistics["holes"] == 0
    luma = statistics["power"][:, 0]
    ranges = (highs.max(1) - lows.min(1))[whole]
    found["roughness"][:layers] = ranges @ np.sqrt(statistics["energies"][whole, :layers, 2])
    medians = statistics["quantiles"][whole, :layers, 1].mean(1)
    found["finest"] = lower_median(np.where(medians > 1e-6, medians, 0) * ranges)
    found["power"] = luma.mean(0)
    found["holes"] = statistics["holes"].sum()
    found["lines"] = statistics["lines"].sum()
    found["whole"] = whole.sum()
    found["coloured"] = (whole & (statistics["grey"] == 0)).sum()
    nearby = luma[:, [0, 5, 5], [5, 0, 5]]
    columns, rows, squares = (statistics["phases"] ** 2 > _MOSAIC_POWER * nearby + 1e-6).T
    found["checkered"] = (whole & (squares | (columns & rows))).sum()
    found["peaked"] = (whole & (statistics["peak"] > _PEAK)).sum()
    found["seams"] = statistics["seams"][whole].sum(0)
    varied = statistics["equal"][whole, :layers].max(1) <= MOST_TIES
    deviations = ranges * np.sqrt(statistics["moments"][whole, :layers, 0].mean(1)) / SIDE
    extent = float(highs.max() - lows.min())
    found["calmest"] = (deviations[varied] / (extent or 1)).min(initial=1)
    return found


def changing_steps(values: np.ndarray) -> np.ndarray:
    """Differences along some rows of a sample.

    Those that are zero are left out: where photons are few, the typical step is one photon.
    """
    steps = np.abs(np.diff(values[:, :: rows_apart(values.size)], axis=2))
    return steps[steps > 0]


def rows_apart(size: int) -> int:
    """How far apart the rows of `changing_steps` are, in a sample of so many values."""
    return max(size >> 15, 4)


def lower_median(values: np.ndarray) -> float:
    """The middle value, or the lower of the two. Of none, it is 0."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else 0.0
