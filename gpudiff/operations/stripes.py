"""Removing stripes that have been measured, and filling dead lines."""

from collections.abc import Iterator, Sequence
from ctypes import Structure, c_double, c_int64
from dataclasses import dataclass, replace
from math import nan
from typing import Any, Self

import numpy as np

from ..backends import Array, Device, work_type
from ..backends.structs import Layout
from ..backends.tiling import select
from .operation import Operation, SelfTest
from .plan import Job

MOST_EXACT = 15  # The kernel's list of them ends with a NaN.


class _Terms(Structure):
    """`StripeTerms` in `kernels/stripes.h`."""

    _fields_ = (
        *((name, c_int64) for name in ("rows", "nodes", "period", "reach")),
        ("unit", c_double),
        ("exact", c_double * (MOST_EXACT + 1)),
    )


@dataclass(frozen=True, eq=False)
class Stripes(Operation):
    """Each value becomes `value + slope * value + unit * shift`. Lines are columns, or `rows`.

    `corrections` is (channels, *stack, 2, nodes, lines): the slopes, and then the shifts. `places`
    says where among the nodes each pixel of a line lies. Pixels with one of the `exact` values
    have no stripe. `dead` is (channels, *stack, lines). Such a line is interpolated from the live
    ones of its colour, which repeats with the `period`, and which are within `reach`.
    """

    rows: bool
    corrections: np.ndarray
    unit: float
    places: np.ndarray
    dead: np.ndarray
    period: int
    reach: int
    exact: tuple[float, ...]
    largest: float  # the most that it changes a value

    gpu_bytes = 32

    @property
    def halo(self) -> list[int]:
        """Only dead lines read their neighbours."""
        return [self.reach, 0] if self.rows else [0, self.reach]

    def at(self, places: Sequence[Any]) -> Self:
        """The stripes of a part: a slice, or some indices, for the channels and each other axis."""
        *planes, along, across = places
        if self.rows:
            along, across = across, along
        corrections, dead = (select(a, planes)[..., across] for a in (self.corrections, self.dead))
        return replace(self, corrections=corrections, dead=dead, places=self.places[along])

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of each channel."""
        return self.at([slice(None), *outer])

    def jobs(self, source: Array, target: Array) -> Iterator[Job[Any]]:
        """A kernel takes at most four axes."""
        for n in np.ndindex(source.shape[:-4]):
            own = replace(self, corrections=self.corrections[n], dead=self.dead[n])
            yield Job(own, source[n], target[n])

    def self_test(self, source: Array) -> SelfTest:
        """Stripes with three nodes, and dead lines at a border and side by side."""
        return stripes_test(rows=self.rows, dtype=work_type(source.dtype))

    def test_values(self, values: np.ndarray) -> None:
        """Add missing pixels."""
        values.flat[40::53] = nan

    def definition(self, values: np.ndarray) -> np.ndarray:
        """One plane after another."""
        turned = values.swapaxes(-1, -2) if self.rows else values
        for index in np.ndindex(values.shape[:-2]):
            plane = turned[index].astype(float)
            slopes, shifts = (between_nodes(each, self.places) for each in self.corrections[index])
            result = plane + plane * slopes + self.unit * shifts.astype(float)
            result[np.isin(plane, self.exact)] = nan
            self._fill(result, self.dead[index])
            turned[index] = np.where(np.isnan(result + plane), plane, result)
        return values

    def _fill(self, plane: np.ndarray, dead: np.ndarray) -> None:
        steps = np.arange(self.period, self.reach + 1, self.period)
        for line in np.flatnonzero(dead):
            sides = (line - steps[steps <= line], line + steps[line + steps < len(dead)])
            live = np.concatenate([side[~dead[side]][:1] for side in sides])
            weights = ~np.isnan(plane[:, live]) / np.abs(live - line)
            with np.errstate(invalid="ignore"):
                plane[:, line] = np.nansum(weights * plane[:, live], 1) / weights.sum(1)

    def launch(self, device: Device, source: Array, target: Array) -> None:
        """One kernel."""
        exact = (*self.exact, *[nan] * (MOST_EXACT + 1 - len(self.exact)))
        nodes = self.corrections.shape[-2]
        terms = _Terms(self.rows, nodes, self.period, self.reach, self.unit, exact)
        tables = (self.corrections, self.places, self.dead.view(np.uint8))
        uploaded = [device.upload(np.ascontiguousarray(each)) for each in tables]
        source, target = (each[:, None] if each.ndim == 3 else each for each in (source, target))
        arrays = (source, Layout(source), target, Layout(target))
        device.launch("destripe", source.size, *arrays, terms, *uploaded, cost=8)


def stripes_test(*, rows: bool, dtype: Any = np.float32) -> SelfTest:
    """A small job for the kernel."""
    shape = (2, 3, 13, 19)
    length, lines = shape[:1:-1] if rows else shape[2:]
    rng = np.random.default_rng(0)
    corrections = rng.normal(0, 0.1, (*shape[:2], 2, 3, lines)).astype(np.float32)
    places = np.linspace(0, 2, length, dtype=np.float32)
    dead = rng.random((*shape[:2], lines)) < 0.3
    plan = Stripes(rows, corrections, 50.0, places, dead, 2, 4, (255.0, 128.0), 0.0)
    return SelfTest(f"destripe {'rows' if rows else 'columns'}", plan, shape, dtype)


def between_nodes(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Rows, interpolated at some places among them. One row holds everywhere."""
    if len(rows) == 1:
        return rows
    lower = places.astype(int).clip(max=len(rows) - 2)
    return rows[lower] + np.diff(rows, axis=0)[lower] * (places - lower).astype(rows.dtype)[:, None]
