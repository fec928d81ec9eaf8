"""Whether two pictures show the same scene at all, judged over a wide area.

Faint changes, such as blinking spots, hide in the noise of any one place, and a mean would erase
them. So in each band of detail, what changes between the two is set against what they share.
"""

from collections.abc import Sequence
from itertools import pairwise

from ...backends import Array
from ..trained.plan import Restoration
from .definition import BANDS, Likeness, Steps
from .noise import cell_shares

_SURROUNDINGS = 8  # in blocks. What this blur keeps of a picture is no detail.
_REACH = 16  # in squares of `LIKENESS_SIDE` cells
# The stages leave far less noise in a volume, so what a mean blurs there counts for more.
_IN_A_VOLUME = 3.0


def unlikeness(
    steps: Steps,
    plan: Restoration,
    cells: Array,
    differences: Array,
    variances: tuple[Array, Array],
    weights: Sequence[float],
    least: float,
) -> Array:
    """A coarse map for each picture that differs from the `cells`. It is 0 where they are alike.

    The `variances` are those of the cells' noise, and of the pictures'. Each band's ratio has one
    of the `weights`. The `least` part of its noise counts as shared, for the sake of flat scenes.
    """
    surroundings = steps.blur(steps.shrink(steps.shrink(cells)), _SURROUNDINGS)
    energies = steps.band_energies(cells, surroundings, differences, *variances)
    noises = tuple(2 * (a - b) for a, b in pairwise((*cell_shares(plan.noise)[:BANDS], 0)))
    factor = _IN_A_VOLUME if plan.halo[0] else 1
    limits = Likeness(noises, tuple(factor * weight for weight in weights), least)
    return steps.unlikeness(limits, steps.blur(steps.shrink(energies), _REACH))
