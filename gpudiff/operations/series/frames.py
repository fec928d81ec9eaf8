"""Each frame in turn: merge it with its neighbours, then remove the noise that is left.

Where the scene is still, its fine detail is known far better from a long mean, the background.
That detail is taken out of the frame before the trained stages, and put back clean after them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from ...backends import Array, progress
from ...backends.tiling import in_groups
from ...models.shapes import GRID
from ..plan import Job
from ..trained.plan import Restoration
from ..trained.repair import Faults
from ..trained.scheduling import group_size
from .definition import Steps
from .gate import background_gate
from .noise import variance_of
from .window import Window

if TYPE_CHECKING:
    from .plan import Series


# What this blur keeps of the background stays in the frame. A narrower one leaves the stages more
# to restore, and with a wider one they flatten a faint step in brightness.
_SMOOTH_REACH = 800


class _Background(NamedTuple):
    """The detail of a mean of frames, before and after denoising."""

    noisy: Array
    clean: Array


class _Run:
    """One pass over (time, layers, y, x)."""

    def __init__(
        self,
        steps: Steps,
        restore: Callable[[list[Job[Restoration]]], None],
        plan: Series,
        source: Callable[[int], Array],
    ) -> None:
        self._steps = steps
        self._restore = restore
        self._plan = plan
        self._source = source
        layers, *sides = source(plan.wanted[0]).shape
        shape = (layers, *(side + -side % GRID for side in sides))
        self._shape = shape
        self._cells = (layers // steps.channels, shape[1] // 2, shape[2] // 2)
        self._window = Window(steps, plan, shape)
        self._spans = [-1] * min(len(plan.spans), 2)
        self._backgrounds = [
            _Background(steps.empty(*shape), steps.empty(*shape)) for _ in self._spans
        ]

    def denoise(self, times: Sequence[int], target: Callable[[int], Array]) -> None:
        """The frames have the same model, and lie between the same backgrounds."""
        steps = self._steps
        plans = [self._plan.frames[time] for time in times]
        for span in self._plan.backgrounds_at(times[0]).keys() - self._spans:
            with steps.scope():
                self._find_background(span)
        with steps.scope():
            rests = steps.empty(len(times), *self._shape)
            variances, gates = (steps.empty(len(times), *self._cells) for _ in range(2))
            for n, time in enumerate(times):
                with steps.scope():
                    rooms = (rests[n], variances[n], gates[n])
                    for array, room in zip(self._without_background(time), rooms, strict=True):
                        steps.copy(array, room)
            results = self._stages(plans, rests, variances)
            for n, time in enumerate(times):
                with steps.scope():
                    detail = self._between(time, [each.clean for each in self._backgrounds])
                    job = Job(plans[n], self._source(time), target(time))
                    steps.save(job, steps.add_gated(results[n], 1.0, gates[n], detail))

    def _without_background(self, time: int) -> tuple[Array, Array, Array]:
        """A merged frame less the background's detail, its noise, and where detail was taken."""
        steps = self._steps
        own = self._plan.frames[time]
        for n in self._window.lacks(time):
            with steps.scope():
                self._window.put(n, self._load(n))
        merged = self._window.merge(time)
        detail = self._between(time, [each.noisy for each in self._backgrounds])
        variance = variance_of(steps, own, merged.frame)
        noise = steps.product(variance, merged.left)
        count = min(len(self._plan.independent(span)) for span in self._plan.backgrounds_at(time))
        gate = background_gate(
            steps, own, merged, detail, max(count, merged.voters), variance, noise
        )
        return steps.add_gated(merged.frame, -1.0, gate, detail), noise, gate

    def _load(self, time: int) -> Array:
        return self._steps.load(self._plan.frames[time], self._source(time))

    def _stages(self, plans: Sequence[Restoration], images: Array, variances: Array) -> Array:
        if not (model := plans[0].model):
            return images
        limits = ((-inf, inf),) * len(plans[0].limits)
        results = self._steps.empty(*images.shape)
        common = Restoration(model, plans[0].noise, Faults(), 0.0, limits, self._shape[1:])
        bare = (
            replace(common, noise=replace(plan.noise, sigma=1.0), most_change=plan.most_change)
            for plan in plans
        )
        with progress.listening(None):
            self._restore(list(map(Job, bare, images, results, variances)))
        return results

    def _find_background(self, span: int) -> None:
        steps = self._steps
        slot = span % 2
        times = self._plan.independent(span)
        mean = self._backgrounds[slot].noisy
        plan = self._plan.backgrounds[span]
        for count, time in enumerate(times, 1):
            with steps.scope():
                frame = self._load(time)
                steps.copy(
                    steps.weighted_sum(1 - 1 / count, mean, 1 / count, frame)
                    if count > 1
                    else frame,
                    mean,
                )
        clean = self._stages([plan], mean[None], variance_of(steps, plan, mean, 1)[None])[0]
        smooth = steps.blur(clean, _SMOOTH_REACH)
        # The mean is overwritten last, since with no model it is also the clean one.
        for whole, detail in (clean, self._backgrounds[slot].clean), (mean, mean):
            steps.copy(steps.weighted_sum(1, whole, -1, smooth), detail)
        self._spans[slot] = span

    def _between(self, time: int, details: Sequence[Array]) -> Array:
        (span, share), *others = self._plan.backgrounds_at(time).items()
        if not others:
            return details[span % 2]
        return self._steps.weighted_sum(share, details[span % 2], 1 - share, details[1 - span % 2])


def _groups(plan: Series, values: int, together: int) -> Iterator[Sequence[int]]:
    """Runs of frames that can go through the stages together."""

    def kind(time: int) -> object:
        return plan.frames[time].model, plan.backgrounds_at(time).keys()

    strays = dict(plan.strays)
    for _, alike in groupby((time for time in plan.wanted if time not in strays), kind):
        times = list(alike)
        yield from in_groups(times, group_size(plan.frames[times[0]], values, together))


def denoise(
    steps: Steps,
    restore: Callable[[list[Job[Restoration]]], None],
    together: int,
    plan: Series,
    source: Array,
    target: Array,
) -> None:
    """Run a plan between (time, layers, y, x) views.

    `restore` runs the trained stages, on up to `together` values of small frames at once.
    """
    if not plan.wanted:
        return
    stand_ins = {time: stand_in(time) for time, _ in plan.strays}
    run = _Run(steps, restore, plan, lambda time: source[stand_ins.get(time, time) - plan.first])
    progress.each(
        list(_groups(plan, source[0].size, together)),
        lambda times: run.denoise(times, lambda time: target[time - plan.first]),
    )


def stand_in(time: int) -> int:
    """The frame that takes the place of a stray one."""
    return time - 1 if time else 1
