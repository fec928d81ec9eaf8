"""Zeiss CZI, through the optional pylibCZIrw. Each scene's tiles are put together."""

from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...arrays import scratch
from ..document import Document, FileError, SizeCheck, optional_library
from ..limits import check_frames
from . import ome

_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every scene at full size, a plane at a time."""
    library = optional_library("pylibCZIrw.czi", "CZI", "czi")
    with library.open_czi(str(path)) as file:
        header = file.raw_metadata
        root = ElementTree.fromstring(header)
        ranges = {
            a: range(*ends)
            for a, ends in file.total_bounding_box_no_pyramid.items()
            if a not in "YX"
        }
        check_frames(prod(map(len, ranges.values())), path.stat().st_size)
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        count = prod(map(len, ranges.values())) * sum(area.w * area.h for area in scenes.values())
        kinds: dict[str, list[int]] = {}  # Channels may differ in type, which one image cannot.
        for channel in ranges.get("C", [0]):
            kinds.setdefault(file.get_channel_pixel_type(channel), []).append(channel)
        if unknown := kinds.keys() - _TYPES.keys():
            raise FileError(f"Its pixels are of type {min(unknown)}. Export it as OME-TIFF first.")
        admit(
            count,
            count * max(np.dtype(_TYPES[k]).itemsize * (3 if "Bgr" in k else 1) for k in kinds),
        )
        document = ome.new_document("CZI", header)
        dimensions = ".//Information/Image/Dimensions"
        names = dict(
            enumerate(c.get("Name", "") for c in root.iterfind(f"{dimensions}/Channels/Channel"))
        )
        titles = {
            s.get("Index"): s.get("Name") for s in root.iterfind(f"{dimensions}/S/Scenes/Scene")
        }
        steps = {
            a: float(root.findtext(f".//Scaling/Items/Distance[@Id='{a}']/Value") or 0)
            for a in "ZYX"
        }
        steps["T"] = _time_step(root.find(f"{dimensions}/T/Positions"))
        for scene, area in scenes.items():
            for kind, channels in kinds.items():
                wanted = {
                    a: r for a, r in {**ranges, "C": channels}.items() if len(r) > 1 or a == "C"
                }
                pixels = _planes(file, scene, area, wanted, kind)
                axes = [*wanted, *"YXS"][: pixels.ndim]
                title = titles.get(str(scene)) or path.stem
                ome.add(
                    document, pixels, axes, title, steps, [names[c] for c in channels if c in names]
                )
    return document


def _planes(
    file: Any, scene: int | None, area: Any, ranges: dict[str, Any], kind: str
) -> np.ndarray:
    counts = tuple(map(len, ranges.values()))
    colour = kind.startswith("Bgr")
    pixels = scratch.empty((*counts, area.h, area.w, *([3] if colour else [])), _TYPES[kind])
    for index in np.ndindex(counts):
        plane = {axis: ranges[axis][n] for axis, n in zip(ranges, index, strict=True)}
        values = file.read(roi=tuple(area), plane=plane, scene=scene)
        pixels[index] = values[..., ::-1] if colour else values[..., 0]
    return pixels


def _time_step(positions: ElementTree.Element | None) -> float:
    if positions is None:
        return 0.0
    times = list(map(float, (positions.findtext("List/Offsets") or "").split()))
    if len(times) > 1:
        return (times[-1] - times[0]) / (len(times) - 1)
    return float(positions.findtext("Interval/Increment") or 0)
