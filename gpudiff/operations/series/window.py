"""The frames around one frame, and their mean where they agree with it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...backends import Array
from . import optical_flow
from .definition import Steps, Tolerance, binomial
from .likeness import unlikeness
from .noise import cell_shares, variance_of

if TYPE_CHECKING:
    from .plan import Series


# Differences are judged twice: by their squares nearby, and by their mean over a wider area.
_FINE_REACH, _BROAD_REACH = 4, 4
_BROAD_SHARE = float(np.sum(binomial(_BROAD_REACH) ** 2)) ** 2  # of white noise, after that blur
_FINE_MARGIN, _BROAD_MARGIN = 1.15, 8.0  # times what noise gives on average
_FINE_EDGE, _BROAD_EDGE = 0.16, 0.12  # the excess, in a pixel's variances, that halves the weight
# Over a wide area, the weight halves where one band changes by two thirds of what it shares.
_UNLIKE_WEIGHTS, _LEAST_SHARED = (1.5, 1.5, 1.5), 0.07
_NOISIER = 1.35  # A frame with up to this times the noise of the one being merged counts in full.


class Merged(NamedTuple):
    """A mean of frames, and maps of it."""

    frame: Array
    left: Array  # the share of the noise's variance that it keeps
    unmoved: Array  # the weight of the frames that agreed with no need to move
    voters: int


class Window:
    """Holds each frame in a slot that follows from its number, so sums do not depend on chunks."""

    def __init__(self, steps: Steps, plan: Series, shape: tuple[int, ...]) -> None:
        self._steps = steps
        self._plan = plan
        layers, height, width = shape
        self._held = [-1] * len(plan.window(0))
        cells = (height // 2, width // 2)
        self._frames = steps.empty(len(self._held), *shape)
        maps = (len(self._held), layers // steps.channels)
        self._variances = steps.empty(*maps, *cells)
        self._guides = [steps.empty(*maps, *n) for n in optical_flow.guide_shapes(cells)]

    def lacks(self, time: int) -> list[int]:
        """The frames to `put` before that one can be merged."""
        return [n for n in self._plan.window(time) if n not in self._held]

    def put(self, time: int, frame: Array) -> None:
        """Take in a frame, in place of one that is no longer near."""
        steps = self._steps
        slot = time % len(self._held)
        variance = variance_of(steps, self._plan.frames[time], frame)
        made = (frame, variance, *optical_flow.guides(steps, frame))
        for array, slots in zip(made, (self._frames, self._variances, *self._guides), strict=True):
            steps.copy(array, slots[slot])
        self._held[slot] = time

    def merge(self, time: int) -> Merged:
        """Align the frames to one of them, and average them where they agree with it."""
        steps = self._steps
        slot = time % len(self._held)
        plan = self._plan.frames[time]
        frames, variances, *guides = (
            slots.reshape(-1, *slots.shape[2:])
            for slots in (self._frames, self._variances, *self._guides)
        )
        own = [level[slot] for level in self._guides]
        shares, of_guides = cell_shares(plan.noise), cell_shares(plan.noise, grey=True)
        flow = optical_flow.follow(steps, own, guides, self._variances[slot], of_guides)
        differences, squares = steps.cell_differences(self._frames[slot], frames, flow)
        broad = min(16 * shares[2] * _BROAD_SHARE, shares[0])
        # The stages leave less noise in colours, so what a mean blurs there counts for more.
        costs = steps.channels / _FINE_EDGE, 1 / _BROAD_EDGE
        tolerance = Tolerance(2 * _FINE_MARGIN * shares[0], 2 * _BROAD_MARGIN * broad, *costs)
        # Where neighbouring cells share their noise, it takes more of them to tell it from change.
        reach = round(_FINE_REACH * (4 * shares[1] / shares[0]) ** 2)
        votes = self._votes(time)
        blurred = steps.blur(squares, reach), steps.blur(differences, _BROAD_REACH)
        cells = steps.shrink(self._frames[slot])
        noises = (self._variances[slot], variances)
        unlike = unlikeness(steps, plan, cells, differences, noises, _UNLIKE_WEIGHTS, _LEAST_SHARED)
        weights = steps.conductance_in_time(tolerance, votes, *noises, *blurred, unlike)
        merged = steps.merge_frames(len(votes), frames, flow, weights)
        return Merged(*merged, voters=int(np.count_nonzero(votes)))

    def _votes(self, time: int) -> np.ndarray:
        """The most weight that each frame may have.

        Copies of one exposure share their noise, so only one of them counts. A far noisier frame
        would add more noise to the mean than it takes away, so it counts for little.
        """
        exposures = self._plan.exposures
        voters = {exposures[n]: n for n in (*sorted(self._held), time)}
        counted = [n in voters.values() for n in self._held]
        levels = np.array([np.mean(self._plan.frames[n].noise.curve) for n in self._held])
        allowed = _NOISIER * np.mean(self._plan.frames[time].noise.curve)
        # The fourth power meets the inverse variance at about twice the noise.
        weights = (allowed / np.maximum(levels, allowed)) ** 4
        return np.where(counted, weights, 0).astype(np.float32)
