"""Nikon ND2, through the optional nd2."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import scratch
from ..document import Document, SizeCheck, optional_library
from ..limits import check_frames
from . import ome


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every position, a frame at a time."""
    with optional_library("nd2", "ND2", "nd2").ND2File(path) as file:
        sizes = dict(file.sizes)
        count = prod(sizes.values())
        admit(count // sizes.get("S", 1), count * file.dtype.itemsize)
        pixels = scratch.empty(tuple(sizes.values()), file.dtype)
        frames = pixels.reshape(-1, *(n for axis, n in sizes.items() if axis in "CYXS"))
        check_frames(len(frames), path.stat().st_size)
        for n, frame in enumerate(frames):
            frame[...] = file.read_frame(n).reshape(frame.shape)
        if "S" in sizes and not file.is_legacy:  # Blue comes first, but not in JPEG 2000 frames.
            pixels = np.flip(pixels, list(sizes).index("S"))
        header = "\n".join(f"{key}: {value}" for key, value in file.text_info.items())
        document = ome.new_document("ND2", header)
        channels = file.metadata.channels or []
        steps = {"T": _time_step(file, sizes)}
        for volume in (channel.volume for channel in channels[:1]):
            known = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
            steps |= {axis: size * 1e-6 for axis, size, calibrated in known if calibrated}
        ome.add(document, pixels, list(sizes), path.stem, steps, [c.channel.name for c in channels])
    return document


def _time_step(file: Any, sizes: dict[str, int]) -> float:
    """The period that was set, or else the mean one of a recording that ran as fast as it could."""
    if "T" not in sizes:
        return 0.0
    if period := next((x.parameters.periodMs for x in file.experiment if x.type == "TimeLoop"), 0):
        return float(period) / 1000
    if file.is_legacy:
        return 0.0
    loops = {axis: n for axis, n in sizes.items() if axis not in "CYXS"}
    last = int(
        np.ravel_multi_index([(n - 1) * (a == "T") for a, n in loops.items()], [*loops.values()])
    )
    start, end = (file.frame_metadata(n).channels[0].time.relativeTimeMs for n in (0, last))
    return float(end - start) / 1000 / (sizes["T"] - 1)
