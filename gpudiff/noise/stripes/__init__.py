"""Measuring stripes: what each column, or each row, adds to its pixels and multiplies them by."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from ...arrays.image import Image
from ...arrays.sampling import take
from ...operations import Stripes
from ..findings import Finding
from . import correction, lines

_MOST_ROWS, _MOST_VALUES = 1024, 1 << 24  # of a plane, and of the planes that are read together
SHORTEST, _FEWEST = 16, 4  # pixels of a line, and lines, that tell stripes from a scene
_ROWS_PER_NODE = 16
_SPIKE = 100.0  # times the range of nearly all values


class _Columns(NamedTuple):
    """A plane's correction, `value + slope * value + unit * shift`, at one node or at all."""

    slopes: np.ndarray
    shifts: np.ndarray
    dead: np.ndarray
    largest: float = 0.0  # of the changes
    unit: float = 0.0
    change: float = 0.0  # their root mean square
    kept: int = 0  # straight edges that were taken for the scene


def measure(
    image: Image, *, rows: bool, exact: tuple[float, ...] = (), period: tuple[int, int] = (1, 1)
) -> tuple[Stripes | None, list[Finding]]:
    """The stripes of each plane, if there are any. Pixels with one of the `exact` values show none.

    The colours of a mosaic, which repeat with the `period`, are measured apart.
    """
    sizes = [image.array.shape[axis] for axis in image.plan_axes]
    (length, width), (down, across) = (p[:: -1 if rows else 1] for p in (sizes[-2:], period))
    name = "rows" if rows else "columns"
    if length // down < SHORTEST or width // across < _FEWEST:
        effect = f"The {name} were not destriped, since they are too short or too few to tell."
        return None, [Finding("too_small_for_stripes", length, SHORTEST * down, effect)]
    starts = np.arange(0, length - down + 1, down * -(-length // down // _MOST_ROWS))
    nodes = len(starts) // _ROWS_PER_NODE + 1
    found = {}
    for index, plane in _planes(image, np.add.outer(starts, range(down)).ravel(), rows=rows):
        for y, x in np.ndindex(down, across):
            found[index, y, x] = _of_columns(plane[y::down, x::across], exact, nodes)
    held = max(len(each.shifts) for each in found.values())
    unit = max(each.unit for each in found.values()) or 1.0
    stack = (image.channels, *sizes[:-2])
    corrections = np.empty((*stack, 2, down * held, width), np.float32)
    dead = np.zeros((*stack, width), bool)
    for (index, y, x), each in found.items():
        slopes, shifts = corrections[index][:, y * held : (y + 1) * held, x::across]
        slopes[...], shifts[...] = each.slopes, each.shifts * (each.unit / unit)
        dead[index][x::across] |= each.dead
    along = np.arange(length)
    places = ((along // down * down / starts[-1]).clip(max=1) * (held - 1)) + along % down * held
    reach = across * lines.WIDEST_DEAD * bool(dead.any())
    largest = max(each.largest for each in found.values())
    plan = Stripes(
        rows, corrections, unit, places.astype("f4"), dead, across, reach, exact, largest
    )
    return plan if largest else None, _findings(name, list(found.values()), int(dead.sum()))


def _findings(name: str, planes: list[_Columns], dead: int) -> list[Finding]:
    change = max(each.change for each in planes)
    effect = f"Stripes along the {name} were removed." if change else f"The {name} show no stripes."
    findings = [Finding(f"striped_{name}", change, 0, effect)]
    if dead:
        effect = f"Dead or stuck {name} were filled from their neighbours."
        findings.append(Finding(f"dead_{name}", dead, 0, effect))
    if kept := max(each.kept for each in planes):
        effect = "Straight lines that are unlike the stripes were taken for the scene, and stay."
        findings.append(Finding("straight_lines", kept, 0, effect))
    return findings


def _planes(
    image: Image, chosen: np.ndarray, *, rows: bool
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Some `chosen` rows of each plane, turned so that stripes are columns."""
    if image.time_axis is not None:
        for time in range(image.array.shape[image.time_axis]):
            for (channel, *rest), plane in _planes(
                image.at(image.time_axis, time), chosen, rows=rows
            ):
                yield (channel, time, *rest), plane
        return
    *depth, height, width = image.shape
    sides = [np.arange(height), chosen] if rows else [chosen, np.arange(width)]
    count = max(_MOST_VALUES // (image.channels * prod(map(len, sides))), 1)
    for first in range(0, depth[0] if depth else 1, count):
        slices = [np.arange(first, min(first + count, size)) for size in depth]
        values = take(image, [*slices, *sides])
        for channel, *within in np.ndindex(values.shape[:-2]):
            plane = values[channel, *within]
            yield (channel, *(first + z for z in within)), plane.T if rows else plane


def _of_columns(plane: np.ndarray, exact: tuple[float, ...], nodes: int) -> _Columns:
    dead = lines.dead_columns(plane)
    extent = float(np.nan_to_num(np.fmax.reduce(plane, None) - np.fmin.reduce(plane, None)))
    plane = np.where(np.isin(plane, exact) | dead, np.nan, plane)
    live = ~np.isnan(plane).all(0)
    values = plane[:, live]
    slopes, shifts = np.zeros((2, 1, len(live)), np.float32)
    nothing = _Columns(slopes, shifts, dead, extent * bool(dead.any()))
    if np.isnan(np.diff(values, axis=1)).all() or live.sum() < _FEWEST:
        return nothing
    low, centre, high = np.nanquantile(values[::3], [0.01, 0.5, 0.99]).tolist()
    if not high > low:
        return nothing
    values = (values - centre) / (high - low)
    values[np.abs(values) > _SPIKE] = np.nan
    mean, deviation = float(np.nanmean(values)), float(np.nanstd(values))
    centre, unit = centre + mean * (high - low), deviation * (high - low)
    values = ((values - mean) / deviation).astype(np.float32)
    (factors, added, result), kept = correction.find(
        values, -centre / unit, nodes, positive=low >= 0
    )
    slopes, shifts = np.zeros((2, len(added), len(live)), np.float32)
    slopes[:, live], shifts[:, live] = factors - 1, added - centre / unit * (factors - 1)
    changes = result - np.nan_to_num(values)
    # Rows that were not read may hold brighter values.
    largest = max(nothing.largest, 2 * unit * float(np.abs(changes).max()))
    return _Columns(slopes, shifts, dead, largest, unit, unit * float(changes.std()), kept)
