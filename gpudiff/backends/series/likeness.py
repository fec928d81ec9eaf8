"""Whether other frames show the same scene at all, judged over a wide area.

Faint changes, such as blinking spots, hide in the noise of any one place, and a mean would erase
them. So in each band of detail, what changes between two frames is set against what they share.
"""

from collections.abc import Sequence
from itertools import pairwise

from ..numpy.series import BANDS, Likeness, Steps
from ..protocol import Array

_SURROUNDINGS = 8  # in blocks. What this blur keeps of a frame is no detail.
_REACH = 16  # in squares of `LIKENESS_SIDE` cells
_WEIGHT = 1.5  # on the ratio of what changes to what is shared
_LEAST_SHARED = 0.07  # of the noise. It keeps a flat scene from seeming unlike itself.


def unlikeness(
    steps: Steps,
    own: Array,
    differences: Array,
    own_variance: Array,
    variances: Array,
    shares: Sequence[float],
) -> Array:
    """A coarse map for each frame: 0 where it is like the own one, and 1 where it is half worth it.

    `shares` has the part of the noise's variance that a cell keeps at each level.
    """
    cells = steps.shrink(own)
    surroundings = steps.blur(steps.shrink(steps.shrink(cells)), _SURROUNDINGS)
    energies = steps.band_energies(cells, surroundings, differences, own_variance, variances)
    noises = tuple(2 * (a - b) for a, b in pairwise((*shares[:BANDS], 0)))
    limits = Likeness(noises, _LEAST_SHARED, _WEIGHT)
    return steps.unlikeness(limits, steps.blur(steps.shrink(energies), _REACH))
