"""Removing stripes that have been measured. It runs on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..backends import Array, Backend, work_type
from ..backends.tiling import select
from .plan import Nested, Plan, execute


@dataclass(frozen=True, eq=False)
class Stripes:
    """What each column adds and is multiplied by. With `rows`, the image is transposed first.

    Each array starts with the axes of channels and of a stack. `offsets` then has a row for each
    node along the columns, and `nodes` says where among those each of the image's rows lies.
    `gains` are on the distance from `centre`. Pixels with one of the `exact` values have no stripe.
    """

    rows: bool
    offsets: np.ndarray
    gains: np.ndarray
    centre: np.ndarray
    nodes: np.ndarray
    exact: tuple[float, ...]
    largest: float  # the most that a stripe changes a value

    def at(self, places: Sequence[Any]) -> Self:
        """The stripes of a part: a slice, or some indices, for the channels and each other axis."""
        *planes, along, across = places
        if self.rows:
            along, across = across, along
        offsets, gains, centre = (
            select(each, planes) for each in (self.offsets, self.gains, self.centre)
        )
        lines = {"offsets": offsets[..., across], "gains": gains[..., across]}
        return replace(self, centre=centre, nodes=self.nodes[along], **lines)

    def removed(self, source: np.ndarray) -> np.ndarray:
        """A (channels, *stack, y, x) array without its stripes, as floats."""
        result = np.empty_like(source, work_type(source.dtype))
        before, after = (each.swapaxes(-1, -2) if self.rows else each for each in (source, result))
        for index in np.ndindex(source.shape[:-2]):
            plane = before[index].astype(result.dtype)
            plane -= between_nodes(self.offsets[index], self.nodes)
            plane -= (plane - self.centre[index]) * (1 - 1 / self.gains[index])
            after[index] = np.where(np.isin(before[index], self.exact), before[index], plane)
        return result


@dataclass(frozen=True)
class Destriped(Nested):
    """Removing stripes, and then running the one plan for the noise."""

    stripes: Stripes
    plans: tuple[Plan]

    def for_part(self, outer: Sequence[slice]) -> Self:
        """The same part of the stripes, and of the plan."""
        return replace(super().for_part(outer), stripes=self.stripes.at([slice(None), *outer]))

    def run(self, backend: Backend, source: Array, target: Array) -> None:
        """Remove the stripes on the host, and hand the rest to the backend."""
        with backend.on_host(source, target) as (values, result):
            execute(backend, self.plans[0], self.stripes.removed(values), result)


def between_nodes(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Rows, interpolated at some places among them. One row holds everywhere."""
    if len(rows) == 1:
        return rows
    places = places.clip(0, len(rows) - 1)
    lower = places.astype(int).clip(max=len(rows) - 2)
    return rows[lower] + np.diff(rows, axis=0)[lower] * (places - lower).astype(rows.dtype)[:, None]
