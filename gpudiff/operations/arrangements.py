"""Plans that arrange others: by image of a batch, by channel, by interleaved plane, or in turn."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..backends import Array, progress, work_type
from .plan import Job, Nested, Overlap, Plan, added_up, execute


@dataclass(frozen=True)
class PerItem(Nested):
    """A plan for each item of a batch. It runs on (items, channels, *spatial) arrays."""

    plans: tuple[Plan, ...]

    def for_items(self, items: Sequence[slice]) -> Self:
        """The plan for some items on each axis of the batch."""
        chosen = self.plans[items[0]]
        rows = (p.for_items(items[1:]) if isinstance(p, PerItem) else p for p in chosen)
        return replace(self, plans=tuple(rows))

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """Items that can go through as the channels of one image share a job."""
        if shared := self.plans[0].as_channels(self.plans, flat=source.ndim == 4):
            for c in range(source.shape[1]):
                yield from shared.jobs(source[:, c], target[:, c])
        else:
            for n, each in enumerate(self.plans):
                yield from each.jobs(source[n], target[n])


@dataclass(frozen=True)
class PerChannel(Plan):
    """A plan for each run of channels. A part is (first channel, end channel, plan).

    The plans see the array's axes of space and time in this `order`.
    """

    parts: tuple[tuple[int, int, Plan], ...]
    order: tuple[int, ...]

    @property
    def inner(self) -> Sequence[Plan]:
        """Each run's plan."""
        return [plan for _, _, plan in self.parts]

    def overlap(self, axes: int) -> Overlap:
        """The halo and the grid, in the array's own order."""
        halo, grid = np.take(super().overlap(axes), np.argsort(self.order), 1).tolist()
        return halo, grid

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of each run."""
        ordered = [outer[axis] for axis in self.order]
        return replace(self, parts=tuple((a, b, p.for_part(ordered)) for a, b, p in self.parts))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """Change each run. With one axis fewer than a series has, the result is for a frame."""
        parts = tuple((a, b, plan.with_denoising(change, axes)) for a, b, plan in self.parts)
        dropped = len(self.order) - axes
        return PerChannel(parts, tuple(axis - dropped for axis in self.order[dropped:]))

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The jobs of each run."""
        order = [0, *(axis + 1 for axis in self.order)]
        source, target = source.transpose(order), target.transpose(order)
        for first, end, each in self.parts:
            yield from each.jobs(source[first:end], target[first:end])


@dataclass(frozen=True)
class Interleaved(Nested):
    """A plan for each of the pictures that are woven into one, row by row of the `period`.

    They are the four planes of a colour mosaic, or the two fields of an interlaced frame.
    """

    plans: tuple[Plan, ...]
    period: tuple[int, int] = (2, 2)

    def overlap(self, axes: int) -> Overlap:
        """A plane's pixels are a period apart."""
        period = [1] * (axes - 2) + list(self.period)
        halo, grid = np.multiply(super().overlap(axes), period).tolist()
        return halo, grid

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of each plane."""
        starts = (part.start // n for part, n in zip(outer[-2:], self.period, strict=True))
        within = [*outer[:-2], *(slice(start, None) for start in starts)]
        return super().for_part(within)

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """The jobs of each plane."""
        down, across = self.period
        for (y, x), each in zip(np.ndindex(self.period), self.plans, strict=True):
            plane = np.s_[..., y::down, x::across]
            yield from each.jobs(source[plane], target[plane])


@dataclass(frozen=True)
class InTurn(Nested):
    """Plans that follow each other. Between them the image is floats, where the source is."""

    plans: tuple[Plan, ...]

    def overlap(self, axes: int) -> Overlap:
        """Their halos add up."""
        return added_up([plan.overlap(axes) for plan in self.plans])

    def run(self, backend: Any, source: Array, target: Array) -> None:
        """Each plan reads what the one before it wrote."""

        def step(plan: Plan) -> None:
            nonlocal source
            dtype = work_type(source.dtype)
            if plan is self.plans[-1]:
                result = target
            elif isinstance(source, np.ndarray):
                result = np.empty_like(source, dtype)
            else:
                result = backend.kernels().empty(*source.shape, dtype=dtype)
            execute(backend, plan, source, result)
            source = result

        progress.each(self.plans, step)
