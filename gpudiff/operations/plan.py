"""Plans, and running them. A plan is frozen and complete, so that all tiles are treated alike."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..backends import Array, Backend, progress
from ..backends.threads import same_helpers

WHOLE = 1 << 40  # the halo of a plan that cannot run on parts of an axis
Overlap = tuple[list[int], list[int]]


SomePlan = TypeVar("SomePlan")


class Job(NamedTuple, Generic[SomePlan]):
    """A plan, with the (channels, *spatial) views that it reads and writes."""

    plan: SomePlan
    source: Array
    target: Array
    variance: Array = None  # of the noise in each cell of 2 x 2 pixels, in place of the plan's


class Plan:
    """All that a backend needs to know, already checked and resolved."""

    TAKES_ANY_VALUE = False  # If not, the image is searched for NaN, and an infinity is refused.
    CHANNELS_APART = False  # It treats each channel alone, and all of them alike.

    @property
    def inner(self) -> Sequence["Plan"]:
        """The plans that make its result."""
        return ()

    def overlap(self, axes: int) -> Overlap:
        """For each axis: the halo that makes a part's result exact, and the grid of its start."""
        return _on_grid(*np.max([plan.overlap(axes) for plan in self.inner], 0))

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The plan for that part of an image."""
        return self

    def needs_whole_image(self, axes: int) -> bool:
        """Whether no part of the image can run without all the others."""
        return min(self.overlap(axes)[0]) >= WHOLE

    def walk(self) -> Iterator["Plan"]:
        """This plan, and all the plans within it."""
        yield self
        for plan in self.inner:
            yield from plan.walk()

    def with_denoising(self, change: Callable[["Plan"], "Plan"], axes: int) -> "Plan":
        """The plan with the denoising of each channel changed, for the last `axes` of the image."""
        return self

    def with_missing(self, missing: bool) -> Self:
        """The plan for an image that has NaN, or that has none."""
        plan: Any = self
        return replace(plan, missing=missing) if hasattr(self, "missing") else self

    def as_channels(self, plans: Sequence["Plan"], *, flat: bool) -> "Plan | None":
        """One plan that takes a batch's images as its channels. Their `plans` start with this."""
        alike = self.CHANNELS_APART and all(plan is self or plan == self for plan in plans)
        return self if alike else None

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The work on an image. A plan that only arranges others gives their jobs."""
        yield Job(self, source, target)

    @classmethod
    def calls(cls, backend: Backend, jobs: list[Job[Any]]) -> list[Callable[[], None]]:
        """The calls that do some jobs of this class. Several jobs may share one."""
        return [partial(job.plan.run, backend, job.source, job.target) for job in jobs]

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """Fill the target. Both are (channels, *spatial) views of any strides and type."""
        raise NotImplementedError


class Nested(Plan):
    """A plan that is made of other `plans`."""

    plans: tuple[Plan, ...]

    @property
    def inner(self) -> Sequence[Plan]:
        """The plans that it is made of."""
        return self.plans

    def mapped(self, change: Callable[[Plan], Plan]) -> Self:
        """The plan with each of its own `plans` changed."""
        plan: Any = self
        return replace(plan, plans=tuple(map(change, self.plans)))

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of each plan."""
        return self.mapped(lambda plan: plan.for_part(outer))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """Change the denoising in each plan."""
        return self.mapped(lambda plan: plan.with_denoising(change, axes))


def added_up(overlaps: Sequence[Overlap]) -> Overlap:
    """That of steps which follow each other."""
    halos, grids = np.swapaxes(overlaps, 0, 1)
    return _on_grid(halos.sum(0), grids.max(0))


def _on_grid(halo: np.ndarray, grid: np.ndarray) -> Overlap:
    """A halo that is rounded up to its grid, and that grid."""
    return (halo + -halo % grid).tolist(), grid.tolist()


def execute(backend: Backend, plan: Plan, source: Array, target: Array) -> None:
    """Run a plan between (channels, *spatial) views. The axes of a batch come before those."""
    jobs = list(plan.jobs(source, target))
    # One look at a whole batch is enough if nothing in it is missing.
    complete = len(jobs) > 1 and source.ndim <= 4 and not _has_missing(backend, source)
    by_class = defaultdict(list)
    for job in jobs:
        known = complete or job.plan.TAKES_ANY_VALUE
        own = job.plan.with_missing(not known and _has_missing(backend, job.source))
        by_class[type(own)].append(job._replace(plan=own))
    calls = [call for kind, alike in by_class.items() for call in kind.calls(backend, alike)]
    with same_helpers():
        progress.each(calls, lambda call: call())


def _has_missing(backend: Backend, source: Array) -> bool:
    if source.ndim > 4:
        return bool(sum(_has_missing(backend, part) for part in source))  # All must be finite.
    missing, infinite = backend.survey(source) if source.dtype.kind == "f" else (False, False)
    if infinite:
        raise ValueError(
            "The image holds an infinity, but values must be finite, or NaN where one is missing. "
            "Replace it, for example with numpy.where(numpy.isinf(image), numpy.nan, image)."
        )
    return missing
