"""Plans that are made of other plans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .base import Overlap, Plan, on_grid
from .trained import Restoration


@dataclass(frozen=True)
class Interleaved(Plan):
    """A plan for each of the pictures that are woven into one, row by row of the `period`.

    They are the four planes of a colour mosaic, or the two fields of an interlaced frame.
    """

    planes: tuple[Plan, ...]
    period: tuple[int, int] = (2, 2)

    @property
    def inner(self) -> Sequence[Plan]:
        """Each plane's plan."""
        return self.planes

    def overlap(self, axes: int) -> Overlap:
        """A plane's pixels are a period apart."""
        period = [1] * (axes - 2) + list(self.period)
        halo, grid = np.multiply(super().overlap(axes), period).tolist()
        return halo, grid

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the same part of each plane."""
        starts = (part.start // n for part, n in zip(outer[-2:], self.period, strict=True))
        within = [*outer[:-2], *(slice(start, None) for start in starts)]
        return replace(self, planes=tuple(plan.for_part(within) for plan in self.planes))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """In each plane."""
        planes = tuple(plan.with_denoising(change, axes) for plan in self.planes)
        return replace(self, planes=planes)


@dataclass(frozen=True, eq=False)
class Stripes:
    """What each column adds and is multiplied by. With `rows`, the image is transposed first.

    Each array starts with the axes of channels and of a stack. `offsets` then has a row for each
    node along the columns. Nodes are `spacing` apart, and the array at hand starts at row `first`.
    `gains` are on the distance from `centre`. Pixels with one of the `exact` values have no stripe.
    """

    rows: bool
    offsets: np.ndarray
    gains: np.ndarray
    centre: np.ndarray
    spacing: float
    exact: tuple[float, ...]
    largest: float  # the most that a stripe changes a value
    first: int = 0

    def for_part(self, outer: Sequence[slice]) -> Self:
        """Those of that part of an image."""
        *stack, along, across = outer
        if self.rows:
            along, across = across, along
        planes = (slice(None), *stack)
        return replace(
            self,
            offsets=self.offsets[*planes, :, across],
            gains=self.gains[*planes, across],
            centre=self.centre[planes],
            first=self.first + along.start,
        )


@dataclass(frozen=True)
class Destriped(Plan):
    """Removing stripes, and `then` the noise."""

    stripes: Stripes
    then: Plan

    @property
    def inner(self) -> Sequence[Plan]:
        """The plan for the noise."""
        return [self.then]

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With that part of the stripes."""
        return replace(self, stripes=self.stripes.for_part(outer), then=self.then.for_part(outer))


@dataclass(frozen=True, eq=False)
class Guarded(Plan):
    """Setting aside what a `trial` removes that cannot be noise. `then` denoises the rest.

    `spectra` has, for each channel, the usual power of what the trial removes at each frequency of
    a block. With no `then`, the result is the rest itself.
    """

    trial: Plan
    spectra: np.ndarray
    padding: tuple[tuple[float, int], ...]
    limits: tuple[float, float]
    then: Plan | None = None

    SIDE, STEP = 32, 16  # of blocks
    REACH = SIDE + STEP  # A block's neighbours count too.

    @property
    def inner(self) -> Sequence[Plan]:
        """The plan for the rest. The trial makes no part of the result."""
        return [self.then] if self.then else []

    def overlap(self, axes: int) -> Overlap:
        """The steps follow each other, so their halos add up."""
        own = [0] * (axes - 2) + [self.REACH] * 2, [1] * (axes - 2) + [self.STEP] * 2
        steps = [own, *(plan.overlap(axes) for plan in (self.trial, *self.inner))]
        halos, grids = np.swapaxes(steps, 0, 1)
        return on_grid(halos.sum(0), grids.max(0))

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With both plans for that part."""
        then = self.then.for_part(outer) if self.then else None
        return replace(self, trial=self.trial.for_part(outer), then=then)


@dataclass(frozen=True, eq=False)
class Joint(Plan):
    """Channels that are denoised as their principal components, each by one of the `plans`.

    `(values - mean) / noise` is white noise of 1 on a signal that lies along the columns of
    `basis`. Of what lies beside them, a pixel keeps at least `least_share`. A channel whose noise
    is infinite takes no part.
    """

    mean: np.ndarray
    noise: np.ndarray
    basis: np.ndarray
    plans: tuple[Plan, ...]
    least_share: float

    @property
    def inner(self) -> Sequence[Plan]:
        """Each component's plan."""
        return self.plans

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the same part of each component."""
        return replace(self, plans=tuple(plan.for_part(outer) for plan in self.plans))


@dataclass(frozen=True)
class LocalNoise(Plan):
    """A flat image's restoration, with its map of the noise corrected from the pixels nearby."""

    restoration: Restoration

    REACH = 16

    @property
    def inner(self) -> Sequence[Plan]:
        """The restoration."""
        return [self.restoration]

    def overlap(self, axes: int) -> Overlap:
        """The map looks further."""
        halo, grid = super().overlap(axes)
        return [reach + self.REACH for reach in halo], grid

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the restoration for that part."""
        return replace(self, restoration=self.restoration.for_part(outer))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """Within it."""
        changed = change(self.restoration)
        assert isinstance(changed, Restoration)
        return LocalNoise(changed)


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
        """In the array's own order."""
        halo, grid = np.take(super().overlap(axes), np.argsort(self.order), 1).tolist()
        return halo, grid

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the same part of each run."""
        ordered = [outer[axis] for axis in self.order]
        return replace(self, parts=tuple((a, b, p.for_part(ordered)) for a, b, p in self.parts))

    def with_denoising(self, change: Callable[[Plan], Plan], axes: int) -> Plan:
        """In each run. With one axis fewer than a series has, it is for a frame."""
        parts = tuple((a, b, plan.with_denoising(change, axes)) for a, b, plan in self.parts)
        dropped = len(self.order) - axes
        return PerChannel(parts, tuple(axis - dropped for axis in self.order[dropped:]))


@dataclass(frozen=True)
class PerItem(Plan):
    """A plan for each item of a batch. It runs on (items, channels, *spatial) arrays."""

    plans: tuple[Plan, ...]

    @property
    def inner(self) -> Sequence[Plan]:
        """Each item's plan."""
        return self.plans

    def for_part(self, outer: Sequence[slice]) -> Self:
        """With the same part of each item."""
        return replace(self, plans=tuple(plan.for_part(outer) for plan in self.plans))

    def for_items(self, items: Sequence[slice]) -> Self:
        """The plan for some items on each axis of the batch."""
        chosen = self.plans[items[0]]
        rows = (p.for_items(items[1:]) if isinstance(p, PerItem) else p for p in chosen)
        return replace(self, plans=tuple(rows))
