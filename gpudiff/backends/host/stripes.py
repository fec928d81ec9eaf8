"""Removing stripes that have been measured."""

import numpy as np

from ..plans import Stripes
from ..protocol import work_type


def removed(stripes: Stripes, source: np.ndarray) -> np.ndarray:
    """A (channels, *stack, y, x) array without its stripes, as floats."""
    result = np.empty_like(source, work_type(source.dtype))
    before, after = (each.swapaxes(-1, -2) if stripes.rows else each for each in (source, result))
    nodes = (stripes.first + np.arange(before.shape[-2])) / stripes.spacing
    for index in np.ndindex(source.shape[:-2]):
        plane = before[index].astype(result.dtype)
        centre = stripes.centre[index]
        plane -= between_nodes(stripes.offsets[index], nodes)
        plane -= (plane - centre) * (1 - 1 / stripes.gains[index])
        after[index] = np.where(np.isin(before[index], stripes.exact), before[index], plane)
    return result


def between_nodes(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Rows, interpolated at some places among them. One row holds everywhere."""
    if len(rows) == 1:
        return rows
    places = places.clip(0, len(rows) - 1)
    lower = places.astype(int).clip(max=len(rows) - 2)
    return rows[lower] + np.diff(rows, axis=0)[lower] * (places - lower).astype(rows.dtype)[:, None]
