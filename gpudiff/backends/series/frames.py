"""Each frame in turn: merge it with its neighbours, then remove the noise that is left.

Where the scene is still, its fine detail is known far better from a long mean, the background.
That detail is taken out of the frame before the trained stages, and put back clean after them.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

from .. import progress
from ..numpy.series import Gate, Steps
from ..plans import Faults, Restoration, Series
from ..protocol import Array, Restore
from .window import Merged, Window, cell_shares, variance_of

_SMOOTH_REACH = 128  # What this blur keeps of the background stays in the frame.
_DETAIL_REACH, _ENERGY_REACH, _STILL_REACH, _GATE_REACH = 2, 6, 16, 2
_DETAIL_SHARE = 0.85  # of a cell's noise, beside what its neighbours share
_SHUT, _OPEN = 0.05, 0.2  # shares of the other frames that agree without moving


class _Background(NamedTuple):
    """The detail of a mean of frames, before and after denoising."""

    noisy: Array
    clean: Array


class _Run:
    """One pass over (time, layers, y, x)."""

    def __init__(
        self,
        steps: Steps,
        restore: Callable[[list[Restore]], None],
        plan: Series,
        source: Callable[[int], Array],
    ) -> None:
        self._steps, self._restore, self._plan, self._source = steps, restore, plan, source
        layers, *sides = source(plan.wanted[0]).shape
        shape = (layers, *(side + -side % Restoration.GRID for side in sides))
        self._window, self._spans = Window(steps, plan, shape), [-1] * min(len(plan.spans), 2)
        self._backgrounds = [
            _Background(steps.empty(*shape), steps.empty(*shape)) for _ in self._spans
        ]

    def denoise(self, time: int, target: Array) -> None:
        steps, own = self._steps, self._plan.frames[time]
        for n in self._window.lacks(time):
            with steps.scope():
                self._window.put(n, self._load(n))
        shares = self._plan.backgrounds_at(time)
        for span in shares.keys() - self._spans:
            with steps.scope():
                self._find_background(span)
        with steps.scope():
            merged, background = self._window.merge(time), self._between(shares)
            variance = variance_of(steps, own, merged.frame)
            gate = self._gate(own, merged, background.noisy, variance)
            variance = steps.product(variance, merged.left)
            rest = self._stages(
                own, steps.add_gated(merged.frame, -1.0, gate, background.noisy), variance
            )
            steps.save(
                Restore(own, self._source(time), target),
                steps.add_gated(rest, 1.0, gate, background.clean),
            )

    def _load(self, time: int) -> Array:
        return self._steps.load(self._plan.frames[time], self._source(time))

    def _stages(self, plan: Restoration, image: Array, variance: Array) -> Array:
        if not plan.model:
            return image
        limits, result = ((-inf, inf),) * len(plan.limits), self._steps.empty(*image.shape)
        bare = Restoration(
            plan.model, replace(plan.noise, sigma=1.0), Faults(), 0.0, limits, image.shape[1:]
        )
        with progress.listening(None):
            self._restore([Restore(bare, image, result, variance)])
        return result

    def _find_background(self, span: int) -> None:
        steps, slot, times = self._steps, span % 2, self._plan.independent(span)
        mean, plan = self._backgrounds[slot].noisy, self._plan.backgrounds[span]
        for count, time in enumerate(times, 1):
            with steps.scope():
                frame = self._load(time)
                steps.copy(
                    steps.weighted_sum(1 - 1 / count, mean, 1 / count, frame)
                    if count > 1
                    else frame,
                    mean,
                )
        clean = self._stages(plan, mean, variance_of(steps, plan, mean, 1))
        smooth = steps.blur(clean, _SMOOTH_REACH)
        for whole, detail in zip((mean, clean), self._backgrounds[slot], strict=True):
            steps.copy(steps.weighted_sum(1, whole, -1, smooth), detail)
        self._spans[slot] = span

    def _between(self, shares: dict[int, float]) -> _Background:
        (first, share), *others = shares.items()
        if not others:
            return self._backgrounds[first % 2]
        pairs = zip(self._backgrounds[first % 2], self._backgrounds[1 - first % 2], strict=True)
        return _Background(*(self._steps.weighted_sum(share, a, 1 - share, b) for a, b in pairs))

    def _gate(self, plan: Restoration, merged: Merged, background: Array, variance: Array) -> Array:
        steps, others = self._steps, max(merged.voters - 1, 1)

        def detail(cells: Array) -> Array:
            return steps.blur(
                steps.squared_distance(cells, steps.blur(cells, _DETAIL_REACH)), _ENERGY_REACH
            )

        cells = steps.shrink(merged.frame)
        details = detail(cells), detail(steps.weighted_sum(1, cells, -1, steps.shrink(background)))
        limits = Gate(
            _DETAIL_SHARE * cell_shares(plan.noise)[0], 1 + _SHUT * others, 1 + _OPEN * others
        )
        unmoved = steps.blur(merged.unmoved, _STILL_REACH)
        return steps.blur(
            steps.background_gate(limits, *details, variance, merged.left, unmoved), _GATE_REACH
        )


def denoise(
    steps: Steps,
    restore: Callable[[list[Restore]], None],
    plan: Series,
    source: Array,
    target: Array,
) -> None:
    """Run a plan between (time, layers, y, x) views. `restore` runs the trained stages."""
    if not plan.wanted:
        return
    run = _Run(steps, restore, plan, lambda time: source[time - plan.first])
    progress.each(plan.wanted, lambda time: run.denoise(time, target[time - plan.first]))
