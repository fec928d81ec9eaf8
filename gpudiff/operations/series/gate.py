"""Where a long mean of the frames knows a frame's detail better than the frame does."""

from ...backends import Array
from ..trained.plan import Restoration
from .definition import Gate, Steps
from .likeness import unlikeness
from .noise import cell_shares
from .window import Merged

_DETAIL_REACH, _ENERGY_REACH, _STILL_REACH, _GATE_REACH = 2, 6, 16, 2
_DETAIL_SHARE = 0.85  # of a cell's noise, beside what its neighbours share
_OPEN = 0.1  # the share of the other frames that must agree without moving
# The background has lost its smooth part, so its last band is not compared.
_UNLIKE_WEIGHTS, _LEAST_SHARED = (2.2, 2.2, 0.0), 0.5
_IN_COMMON = 0.7  # of the mean's noise, which the merged frame has too


def background_gate(
    steps: Steps,
    plan: Restoration,
    merged: Merged,
    background: Array,
    count: int,
    variance: Array,
    noise: Array,
) -> Array:
    """A map from 0 to 1, for the detail of a mean of `count` frames that each have a `variance`.

    `noise` is the variance that is left in the merged frame.
    """

    def detail(cells: Array) -> Array:
        return steps.blur(
            steps.squared_distance(cells, steps.blur(cells, _DETAIL_REACH)), _ENERGY_REACH
        )

    cells = steps.shrink(merged.frame)
    differences = steps.weighted_sum(-1, cells, 1, steps.shrink(background))
    half = steps.weighted_sum(0.5, noise, -0.5 * _IN_COMMON / count, variance)
    unlike = unlikeness(
        steps, plan, cells, differences, (half, half), _UNLIKE_WEIGHTS, _LEAST_SHARED
    )
    limits = Gate(_DETAIL_SHARE * cell_shares(plan.noise)[0], _OPEN * max(merged.voters - 1, 1))
    maps = detail(cells), detail(differences), noise, steps.blur(merged.unmoved, _STILL_REACH)
    return steps.blur(steps.background_gate(limits, *maps, unlike), _GATE_REACH)
