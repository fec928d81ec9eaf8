"""The distance between voxels and the channels' names, from ImageJ's or OME's metadata."""

from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

from ..units import METRES

_MICROMETRE = 1e-6  # OME's default, which ImageJ spells in many ways


def spacing(tiff: Any, stack: Any) -> tuple[float, ...] | None:
    """(z, y, x) in any one unit, or None if the file does not give them all."""
    if stack.kind == "imagej":
        found = tiff.imagej_metadata
        x, y = stack.keyframe.resolution
        if "spacing" not in found and x == y == 1:
            return None
        units = [found.get(f"{axis}unit", found.get("unit")) for axis in "zyx"]
        return _in_metres([found.get("spacing", 1.0), 1 / (y or 1), 1 / (x or 1)], units)
    if stack.kind == "ome":
        images = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")
        index, full = next((n, s) for n, s in enumerate(tiff.series) if stack in s.levels)
        shrunk = full.keyframe.imagewidth / stack.keyframe.imagewidth
        return ome_spacing(images[min(index, len(images) - 1)].attrib, shrunk)
    return None


def channel_names(tiff: Any, stack: Any) -> tuple[str, ...]:
    """ImageJ has a label for each plane, and its channels vary fastest."""
    if stack.kind == "imagej":
        found = tiff.imagej_metadata
        labels = found.get("Labels", [])
        return tuple(labels[: found.get("channels", 1)]) if isinstance(labels, list) else ()
    if stack.kind == "ome":
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        found = [] if pixels is None else pixels.findall("{*}Channel")
        return tuple(channel.get("Name", "") for channel in found)
    return ()


def ome_spacing(pixels: Mapping[str, str], shrunk: float = 1.0) -> tuple[float, ...] | None:
    """The same from the attributes of OME's element `Pixels`, for a level of its pyramid."""
    factors = {"Z": 1, "Y": shrunk, "X": shrunk}
    sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) * by for axis, by in factors.items()]
    return _in_metres(sizes, [pixels.get(f"PhysicalSize{axis}Unit", "") for axis in factors])


def _in_metres(sizes: Sequence[float], units: Sequence[str]) -> tuple[float, ...] | None:
    metres = [
        abs(size) * METRES.get(unit, _MICROMETRE) for size, unit in zip(sizes, units, strict=True)
    ]
    return tuple(metres) if min(metres) > 0 else None
