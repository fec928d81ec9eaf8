"""A quick look for faulty pixels. Most samples have none, and skip the rules of `faults.py`."""

from typing import NamedTuple

from .examining import Samples

FEWEST_SPECKS, FEWEST_HOT = 8, 3  # Fewer could be chance.
HOT_STEPS = 6.5  # How many typical steps a hot pixel stands above its neighbours.
LEAST_HOT_SHARE = 0.6  # of all spikes. A picture's own detail makes few that look hot.
SUSPECT_STEPS, _SHARE_MARGIN = 0.999 * HOT_STEPS, 0.7  # for spikes just as high as the limit


class Suspects(NamedTuple):
    """The kinds of fault that a sample may have."""

    padding: bool = True
    specks: bool = True
    hot: bool = True


def screen(samples: Samples, n: int) -> Suspects:
    """From a sample's summary, and what the kernel `count_suspects` finds."""
    summary = samples.summary(n)
    quick = summary["whole"] and not summary["holes"]
    counts = samples.suspects(n) if quick else None
    if counts is None:
        return Suspects()
    strays = counts[[0, 2]]
    nearly = counts[[1, 3]]
    hot, spikes = counts[4:]
    specks = ((strays >= FEWEST_SPECKS) & (strays >= 2 * nearly)).any()
    enough = max(FEWEST_HOT, _SHARE_MARGIN * LEAST_HOT_SHARE * spikes)
    return Suspects(bool(summary["lines"] >= 2), bool(specks), bool(hot >= enough))
