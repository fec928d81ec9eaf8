"""The stacks that the files of a series make."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..document import FileError
from ..joining import Group
from . import geometry
from .library import pydicom
from .reading import header

_IRREGULAR = "Its series is not a regular volume, so each of its slices is denoised alone."
_ALIKE = (
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
)
# The images at one place follow each other by these.
_ORDER = (
    "DiffusionBValue",
    "TemporalPositionIdentifier",
    "TriggerTime",
    "AcquisitionNumber",
    "InstanceNumber",
)


class _Slice(NamedTuple):
    order: tuple[float, ...]
    name: str
    instance: str
    kind: tuple[str, ...]
    plane: geometry.Plane | None


def find_groups(folder: Path, names: list[str]) -> Iterator[Group]:
    """The series of more than one single-frame file. Each echo is a series of its own."""
    found = defaultdict(list)
    for name in names:
        with suppress(FileError, OSError), pydicom("reading its header"):  # Reading it will say so.
            tags = header(folder / name)
            if tags.get("SeriesInstanceUID") and int(tags.get("NumberOfFrames") or 1) == 1:
                echo = tags.get("EchoNumbers") or tags.get("EchoTime")
                found[str(tags.SeriesInstanceUID), str(echo), str(tags.get("ImageType"))].append(
                    _slice(name, tags)
                )
    for slices in found.values():
        copied = len({entry.instance for entry in slices}) < len(slices)  # to a second folder
        copies = defaultdict(list)
        for entry in slices:
            copies[Path(entry.name).parent if copied else None].append(entry)
        yield from (_group(sorted(each)) for each in copies.values() if len(each) > 1)


def _slice(name: str, tags: Any) -> _Slice:
    values = (tags.get(key) for key in _ORDER)
    order = tuple(float(value) if isinstance(value, int | float) else 0.0 for value in values)
    kind = tuple(str(tags.get(key)) for key in _ALIKE)
    return _Slice(order, name, str(tags.get("SOPInstanceUID")), kind, geometry.plane(tags))


def _group(slices: list[_Slice]) -> Group:
    at: dict[geometry.Plane | None, list[str]] = defaultdict(list)
    for entry in slices:
        at[entry.plane].append(entry.name)
    names = tuple(entry.name for entry in slices)
    columns = list(at.values())
    alike = len({entry.kind for entry in slices}) == 1 and len(set(map(len, columns))) == 1
    if not alike or None in at:
        return Group(names, "L", note=_IRREGULAR)
    if len(at) == 1:
        return Group(names, "T")
    order, spacing = geometry.stacked(list(at)) or (list(range(len(at))), None)
    names = tuple(
        name for volume in zip(*(columns[n] for n in order), strict=True) for name in volume
    )
    depth, note = ("Z", None) if spacing else ("L", _IRREGULAR)
    if len(at) == len(slices):
        return Group(names, depth, spacing=spacing, note=note)
    return Group(names, "T" + depth, len(at), spacing, note)
