"""Where each block of a frame lies in the other frames: Lucas and Kanade's flow, coarse to fine.

Colour frames are followed in grey, which has less noise and a third of the values.
"""

from collections.abc import Sequence

from ...backends import Array
from .definition import FLOW_SIDE, Steps

_MOST_LEVELS, _SMALLEST = 5, 12  # The coarsest level sees about 50 pixels far.
_ROUNDS = 2
# Against the variance that noise gives a guide: the pull towards the coarser level's flow, and the
# size of a squared difference beyond which it counts no more.
_STIFFNESS, _OUTLIER = 10.0, 20.0
# A flow can fit noise, or a small object that crosses a still scene. So it must earn its place, by
# taking these shares of the misfit away from a wide area.
_LEAST_GAIN, _ENOUGH_GAIN, _AREA = 0.14, 0.26, 16
_BLURRED = 0.14  # the share of white noise's variance that passes the guides' blur
_POOLED = 1  # Each block shares the equations of those this near.


def guide_shapes(cells: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The size of a guide's planes at each level, from the finest."""
    shapes = [cells]
    while len(shapes) < _MOST_LEVELS and min(shapes[-1]) >= 2 * _SMALLEST:
        shapes.append(tuple(-(-side // 2) for side in shapes[-1]))
    return shapes


def guides(steps: Steps, frame: Array) -> list[Array]:
    """A frame's cells in grey, blurred and halved."""
    cells = steps.shrink(frame, steps.channels)
    levels = [steps.blur(cells, 1)]
    for _ in guide_shapes(cells.shape[1:])[1:]:
        levels.append(steps.blur(steps.shrink(levels[-1]), 1))
    return levels


def follow(
    steps: Steps,
    own: Sequence[Array],
    window: Sequence[Array],
    variance: Array,
    shares: Sequence[float],
) -> Array:
    """The flow from the own frame's guides to those of each frame, in cells.

    `shares` has the part of the noise's variance that a cell keeps at each level.
    """
    variances = [steps.shrink(steps.shrink(variance))]
    flow = None
    for _ in own[1:]:
        variances.append(steps.shrink(variances[-1]))
    for level in reversed(range(len(own))):
        pair = (own[level], window[level])
        noise = _BLURRED * shares[level]
        blocks = variances[level]
        maps = len(window[level])
        flow = prior = steps.inherit_flow(
            flow, (2 * maps, *(-(-n // FLOW_SIDE) for n in pair[0].shape[1:]))
        )
        # A second round at the finest level gains nothing on a flow that others have found.
        for _ in range(_ROUNDS if level or len(own) == 1 else 1):
            sums = steps.flow_equations(*pair, flow, prior, blocks, _STIFFNESS * noise)
            flow = steps.solve_flow(steps.blur(sums, _POOLED))
        misfits = steps.blur(
            steps.flow_misfits(*pair, flow, blocks, _OUTLIER * noise), max(_AREA >> 2 * level, 1)
        )
        flow = steps.earned_flow(misfits, _LEAST_GAIN, _ENOUGH_GAIN, flow)
    return flow
