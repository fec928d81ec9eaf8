"""A quick look for faulty pixels. Most samples have none, and skip the rules of `faults.py`."""

from typing import NamedTuple

import numpy as np

FEWEST_SPECKS, FEWEST_HOT = 8, 3  # Fewer could be chance.
HOT_STEPS = 6.5  # How many typical steps a hot pixel stands above its neighbours.
_MARGIN = 0.7  # The mean step in a block is a little over the median one that the rule takes.


class Suspects(NamedTuple):
    """The kinds of fault that a sample may have."""

    padding: bool = True
    specks: bool = True
    hot: bool = True


def limits(statistics: np.ndarray, layers: int) -> tuple[float, float, float]:
    """A sample's lowest value, its highest, and a height that all hot pixels have."""
    lows, highs = statistics["low"][:, :layers].min(1), statistics["high"][:, :layers].max(1)
    varied = statistics["step"] > 0
    steps = statistics["step"][varied] * (highs - lows)[varied]
    return lows.min(), highs.max(), _MARGIN * HOT_STEPS * np.median(steps) if len(steps) else np.inf


def screen(statistics: np.ndarray, counts: np.ndarray) -> Suspects:
    """From the blocks' statistics, and what the kernel `count_suspects` found."""
    if statistics["holes"].any():
        return Suspects()
    strays, nearly = counts[[0, 2]], counts[[1, 3]]
    specks = ((strays >= FEWEST_SPECKS) & (strays >= 2 * nearly)).any()
    padding = statistics["lines"].sum() >= 2
    return Suspects(bool(padding), bool(specks), bool(counts[4] >= FEWEST_HOT))
