"""The distance between voxels, from ImageJ's or OME's metadata."""

from typing import Any
from xml.etree import ElementTree

_METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12, "Å": 1e-10, "inch": 0.0254}
_MICROMETRE = 1e-6  # OME's default, which ImageJ spells in many ways


def spacing(tiff: Any, stack: Any) -> tuple[float, ...] | None:
    """(z, y, x) in any one unit, or None if the file does not give them all."""
    if stack.kind == "imagej":
        found = tiff.imagej_metadata
        x, y = stack.keyframe.resolution
        units = [found.get(f"{axis}unit", found.get("unit")) for axis in "zyx"]
        sizes = [found.get("spacing", 1.0), 1 / (y or 1), 1 / (x or 1)]
    elif stack.kind == "ome":
        images = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")
        index, full = next((n, s) for n, s in enumerate(tiff.series) if stack in s.levels)
        found = images[min(index, len(images) - 1)].attrib
        units = [found.get(f"PhysicalSize{axis}Unit") for axis in "ZYX"]
        shrunk = full.keyframe.imagewidth / stack.keyframe.imagewidth
        factors = {"Z": 1, "Y": shrunk, "X": shrunk}
        sizes = [float(found.get(f"PhysicalSize{axis}", 0)) * by for axis, by in factors.items()]
    else:
        return None
    metres = [
        abs(size) * _METRES.get(unit, _MICROMETRE) for size, unit in zip(sizes, units, strict=True)
    ]
    return tuple(metres) if min(metres) > 0 else None
