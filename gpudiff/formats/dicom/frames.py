"""What the frames of one DICOM file are: slices, time points, or both."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..document import Picture
from . import geometry

# Nuclear medicine numbers each frame along these.
_VECTORS = {
    "SliceVector": "Z",
    "TimeSlotVector": "T",
    "TimeSliceVector": "T",
    "AngularViewVector": "Q",
}

Layout = tuple[tuple[int, ...], str, tuple[float, ...] | None]  # shape, axes and spacing


def arranged(picture: Picture, dataset: Any) -> Picture:
    """The picture with named axes in place of its first one."""
    count = len(picture.pixels)
    by_groups = "PerFrameFunctionalGroupsSequence" in dataset
    shape, axes, spacing = (_by_positions if by_groups else _by_vectors)(dataset, count)

    def split(values: Any) -> Any:
        return values.reshape(*shape, *values.shape[1:]) if np.ndim(values) else values

    pixels, unit, zero = map(split, (picture.pixels, picture.unit, picture.zero))
    return replace(
        picture, pixels=pixels, axes=axes + picture.axes[1:], spacing=spacing, unit=unit, zero=zero
    )


def _by_vectors(dataset: Any, count: int) -> Layout:
    if "FrameTime" in dataset or "FrameTimeVector" in dataset:
        return (count,), "T", None
    gap = dataset.get("SpacingBetweenSlices")
    pixel = dataset.get("PixelSpacing")
    spacing = (abs(float(gap)), *map(float, pixel)) if gap and pixel else None
    tags = np.ravel(dataset.get("FrameIncrementPointer") or []).tolist()
    vectors = [dataset[tag] for tag in tags if tag >> 16 == 0x54 and tag in dataset]
    if not vectors or any(count != vector.VM for vector in vectors):
        return (count,), "Z" if spacing else "Q", spacing
    numbers = np.array([np.unique(vector.value, return_inverse=True)[1] for vector in vectors])
    shape = tuple((numbers.max(1) + 1).tolist())
    if prod(shape) != count or (numbers != np.indices(shape).reshape(len(shape), -1)).any():
        return (count,), "N", None
    axes = "".join(_VECTORS.get(vector.keyword, "N") for vector in vectors)
    return shape, axes, spacing if "Z" in axes else None


def _by_positions(dataset: Any, count: int) -> Layout:
    """A volume's frames are in order. Repeats follow as whole volumes, or at each slice."""
    planes = [geometry.plane(dataset, n) for n in range(count)]
    echoes = {
        str(geometry.lookup(dataset, n, "MREchoSequence", "EffectiveEchoTime"))
        for n in range(count)
    }
    repeat = "T" if len(echoes) == 1 else "N"
    places = list(dict.fromkeys(planes))
    if len(places) == 1:
        return (count,), repeat if places[0] or "FrameTime" in dataset else "Q", None
    found = geometry.stacked(places)
    times = count // len(places)
    spacing = found[1] if found and sorted(found[0]) in (found[0], found[0][::-1]) else None
    depth = "Z" if spacing else "L"
    if planes == places:
        return (count,), depth, spacing
    if planes == places * times:
        return (times, len(places)), repeat + depth, spacing
    if planes == [place for place in places for _ in range(times)]:
        return (len(places), times), depth + repeat, spacing
    return (count,), "Q", None
