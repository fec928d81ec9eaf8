"""The plan for frames that are denoised together, and its self-test."""

from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from ...backends import Array
from ...models.model import shipped_for
from ..operation import Operation, SelfTest
from ..plan import WHOLE, Job, Overlap, Plan
from ..trained.noise import Exposure
from ..trained.plan import Restoration, model_test, restorations
from ..trained.scheduling import restore
from . import definition, frames, launches

WINDOW, FAST_WINDOW = 9, 5  # how many frames are merged
_SENT_WHOLE = 1 << 28  # bytes
_NO_WINDOW = (
    "The GPU has too little free memory for a window of these frames. "
    "Free some, or use backend 'native'."
)


@dataclass(frozen=True)
class Series(Operation):
    """Frames that are denoised together: flat ones, or one channel of volumes.

    The plans of the `frames` give them the same units and light. Frames that are copies of each
    other have the same number in `exposures`. Each of the `spans` of frames has a mean, whose noise
    is that of its plan in `backgrounds`. The array at hand starts at frame `first`, and needs
    results for the `wanted`.

    Each of the `strays` is a frame unlike its neighbours, with the plan that denoises it alone.
    For the others, a copy of a neighbour stands in for it.
    """

    frames: tuple[Restoration, ...]
    exposures: tuple[int, ...]
    spans: tuple[tuple[int, int], ...]
    backgrounds: tuple[Restoration, ...]
    wanted: range
    first: int = 0
    strays: tuple[tuple[int, Plan], ...] = ()
    window_length: int = WINDOW

    def window(self, time: int) -> range:
        """The nearest frames."""
        start = max(min(time - self.window_length // 2, len(self.frames) - self.window_length), 0)
        return range(start, min(start + self.window_length, len(self.frames)))

    def backgrounds_at(self, time: int) -> dict[int, float]:
        """The share of each span's mean in a frame's background, which changes smoothly."""
        later = bisect(self.spans, 2 * time + 1, key=sum)  # the first whose middle is still to come
        if not 0 < later < len(self.spans):
            return {max(later - 1, 0): 1.0}
        before, after = map(sum, self.spans[later - 1 : later + 1])
        share = (2 * time + 1 - before) / (after - before)
        return {later - 1: 1 - share} | ({later: share} if share else {})

    def independent(self, span: int) -> list[int]:
        """One frame for each exposure in a span."""
        return [*{self.exposures[time]: time for time in range(*self.spans[span])}.values()]

    @property
    def reach(self) -> int:
        """How far a frame looks along time."""
        return max(3 * max(end - first for first, end in self.spans) // 2 + 1, WINDOW) + 1

    @property
    def inner(self) -> Sequence[Plan]:
        """Each frame's plan."""
        return [*self.frames, *(plan for _, plan in self.strays)]

    def overlap(self, axes: int) -> Overlap:
        """A series can be cut only along time."""
        return [self.reach] + [WHOLE] * (axes - 1), [1] * axes

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The frames of a halo need no result."""
        count = len(self.frames)
        first = outer[0].start
        end = count if outer[0].stop >= count else outer[0].stop - self.reach
        return replace(self, first=first, wanted=range(first + self.reach if first else 0, end))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """Change this plan itself."""
        return change(self)

    def with_missing(self, missing: bool) -> Self:
        """Any frame may have the NaN."""
        return replace(self, frames=tuple(frame.with_missing(missing) for frame in self.frames))

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The series, and then each stray frame alone."""
        yield Job(self, source, target)
        for time, alone in self.strays:
            if time in self.wanted:
                yield from alone.jobs(source[:, time - self.first], target[:, time - self.first])

    def self_test(self, source: Array) -> SelfTest:
        """A series of three small frames."""
        return series_test(len(self.frames[0].limits))

    def test_values(self, values: np.ndarray) -> None:
        """Add a wave, whose left half moves."""
        time, y, x = np.indices(values.shape[1:])
        values += 60 * np.sin(y / 3) * np.cos((x + time * (x < 24)) / 2.5)

    def run(self, backend: Any, source: Array, target: Array) -> None:
        """Merge one frame at a time. Those of a long series go to a GPU one by one."""
        # On a GPU a self-test needs a stream, so all of them come before this call takes one.
        kinds = {plan.model: plan for plan in (*self.frames, *self.backgrounds)}
        for plan in self, *(each for each in kinds.values() if each.model):
            plan.check(backend, source)
        by_time = [each.swapaxes(0, 1) if each.ndim == 4 else each[0] for each in (source, target)]
        channels = len(self.frames[0].limits)
        steps = definition.Steps(channels)
        if backend.name != "numpy":
            steps = launches.Steps(backend.kernels(), channels, by_time[0].shape[1] // channels)
        cpu = backend.kernels() if backend.name == "native" else None
        with backend.all_at_once(source, _NO_WINDOW) if backend.name == "cuda" else nullcontext():
            if backend.name == "cuda" and source.nbytes <= min(backend.room() // 8, _SENT_WHOLE):
                by_time[0] = backend.kernels().nearby(by_time[0])  # Each frame is read three times.
            frames.denoise(
                steps, partial(restore, backend, cpu=cpu), backend.together, self, *by_time
            )


@cache
def series_test(channels: int, size: tuple[int, int] = (21, 50)) -> SelfTest:
    """A job for three frames in two spans."""
    (frame,) = restorations(model_test(shipped_for("noise", channels, fast=True), size).plan)
    frame = replace(frame, exposure=Exposure(), share=1.0, grain=0.0)
    plan = Series((frame,) * 3, (1, 2, 3), ((0, 2), (2, 3)), (frame,) * 2, range(3))
    return SelfTest("denoise series", plan, (channels, 3, *size))


def only_frames(times: slice, plan: Plan) -> Plan:
    """A series that gives results for those frames alone. Any other plan stays as it is."""
    wanted = range(times.start, times.stop)
    return replace(plan, wanted=wanted) if isinstance(plan, Series) else plan
