"""OME images whose planes are spread over several files."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..joining import Group
from ..limits import check_frames
from .calibration import ome_spacing


class Share(NamedTuple):
    """The planes of one image that lie in one file."""

    image: str  # the same in each of its files
    places: np.ndarray  # the (t, c, z) of each page
    spacing: tuple[float, ...] | None

    @property
    def shape(self) -> tuple[int, ...]:
        """How many time points, channels and slices it has."""
        return tuple(len(set(column)) for column in self.places.T.tolist())


def share(tiff: Any, path: Path) -> Share | None:
    """What the file holds, if that is a block of one image that has further files."""
    text = tiff.ome_metadata or ""
    if "FileName" not in text and "BinaryOnly" not in text:
        return None
    root = ElementTree.fromstring(text)
    own = root.get("UUID")
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        other = path.with_name(Path(pointer.get("MetadataFile", "")).name)
        if not other.is_file():
            return None
        root = ElementTree.fromstring(
            other.read_bytes() if other.suffix == ".ome" else tifffile.tiffcomment(other) or ""
        )
    for pixels in root.iterfind(".//{*}Pixels"):
        entries = [
            (data, uuid)
            for data in pixels.iterfind("{*}TiffData")
            if (uuid := data.find("{*}UUID")) is not None
        ]
        mine = [
            data for data, uuid in entries if uuid.text == own or uuid.get("FileName") == path.name
        ]
        if 0 < len(mine) < len(entries):
            places = _places(pixels, mine, len(tiff.pages), tiff.filehandle.size)
            found = Share(
                f"{pixels.get('ID')} {entries[0][1].text}", places, ome_spacing(pixels.attrib)
            )
            whole = (
                prod(found.shape)
                == len(np.unique(places, axis=0))
                == len(tiff.pages)
                == len(places)
            )
            return found if whole else None
    return None


def _places(pixels: Any, entries: list[Any], pages: int, file_size: int) -> np.ndarray:
    order = pixels.get("DimensionOrder", "XYZCT")[:1:-1]
    sizes = [int(pixels.get(f"Size{axis}", 1)) for axis in order]
    planes: dict[int, int] = {}
    for entry in entries:
        first = int(
            np.ravel_multi_index([int(entry.get(f"First{axis}", 0)) for axis in order], sizes)
        )
        count = int(entry.get("PlaneCount", 1 if "IFD" in entry.attrib else pages))
        planes |= {int(entry.get("IFD", 0)) + n: first + n for n in range(min(count, pages))}
        check_frames(len(planes), file_size)
    places = np.unravel_index([planes[page] for page in sorted(planes)], sizes)
    return np.transpose([places[order.index(axis)] for axis in "TCZ"])


def find_groups(folder: Path, names: list[str]) -> Iterator[Group]:
    """The volumes and recordings that have a file for each slice or time point."""
    images: dict[tuple[Any, ...], dict[tuple[int, int], str]] = defaultdict(dict)
    for name in (name for name in names if ".ome." in name.lower()):
        # Reading it will say what is wrong.
        with suppress(Exception), tifffile.TiffFile(folder / name, _multifile=False) as tiff:
            if (found := share(tiff, folder / name)) and found.shape[0] == 1:
                t, c, z = found.places.min(0).tolist()
                images[Path(name).parent, found.image, c, found.spacing][t, z] = name
    for (*_, spacing), files in images.items():
        times, slices = (sorted(set(column)) for column in zip(*files, strict=True))
        if 1 < len(files) == len(times) * len(slices) and slices[-1] - slices[0] < len(slices):
            axes = ("T" if len(times) > 1 else "") + ("Z" if len(slices) > 1 else "")
            yield Group(
                tuple(files[key] for key in sorted(files)),
                axes,
                len(slices) * (len(axes) - 1),
                spacing,
            )
