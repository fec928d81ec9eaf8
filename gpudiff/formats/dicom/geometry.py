"""Where slices lie, and whether they make a regular volume."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_UNEVEN = 0.05  # Gaps between slices may differ by this share, as rounded positions do.


class Plane(NamedTuple):
    """One slice's place in the patient."""

    position: tuple[float, ...]
    orientation: tuple[float, ...]
    pixel: tuple[float, ...]  # the distance between rows, and between columns


def lookup(dataset: Any, frame: int, sequence: str, name: str) -> Any:
    """A frame's attribute: from its own group, the shared group, or the data set."""
    own = dataset.get("PerFrameFunctionalGroupsSequence") or []
    for group in (*own[frame : frame + 1], *(dataset.get("SharedFunctionalGroupsSequence") or [])):
        for item in group.get(sequence) or []:
            if item.get(name) is not None:
                return item.get(name)
    return dataset.get(name)


def plane(dataset: Any, frame: int = 0) -> Plane | None:
    """A frame's plane, if the file gives it."""
    parts = [
        lookup(dataset, frame, "PlanePositionSequence", "ImagePositionPatient"),
        lookup(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient"),
        lookup(dataset, frame, "PixelMeasuresSequence", "PixelSpacing"),
    ]
    try:
        found = Plane(*(tuple(map(float, part)) for part in parts))
    except (TypeError, ValueError):
        return None
    return found if list(map(len, found)) == [3, 6, 2] else None


def stacked(planes: Sequence[Plane | None]) -> tuple[list[int], tuple[float, ...]] | None:
    """The order of parallel, evenly spaced planes, and their spacing (z, y, x); or else None."""
    known = [plane for plane in planes if plane]
    if len(known) < max(len(planes), 2):
        return None
    positions, orientations, pixels = map(np.array, zip(*known, strict=True))
    if np.ptp(orientations, 0).max() > 1e-3 or not np.allclose(pixels, pixels[0], 1e-3):
        return None
    heights = positions @ np.cross(orientations[0, :3], orientations[0, 3:])
    order = np.argsort(heights, kind="stable")
    steps = np.diff(positions[order], axis=0)
    gap = float(np.ptp(heights)) / len(steps)
    if not gap > 0 or np.abs(steps - steps.mean(0)).max() > _UNEVEN * gap:
        return None
    return order.tolist(), (gap, *pixels[0].tolist())
