"""Zeiss LSM, a kind of TIFF."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...arrays import scratch
from ..document import Document, FileError, SizeCheck
from . import ome


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the first series. The second holds thumbnails."""
    with tifffile.TiffFile(path) as tiff:
        pixels, axes = first_series(tiff, admit)
        found = tiff.lsm_metadata or {}
    steps = {axis: found.get(f"VoxelSize{axis}") for axis in "ZYX"} | {
        "T": found.get("TimeIntervall")
    }
    document = ome.new_document("LSM", str(found.get("ScanInformation", "")))
    names = found.get("ChannelColors", {}).get("ColorNames", ())
    # Its channels may be tagged as RGB, though they are stains.
    ome.add(document, pixels, axes.replace("S", "C"), path.stem, steps, names)
    return document


def first_series(tiff: Any, admit: SizeCheck) -> tuple[np.ndarray, str]:
    """Its pixels and axes, if they are all there."""
    series = tiff.series[0]
    handle = tiff.filehandle
    admit(series.size, series.nbytes)
    pages = [page for page in series.pages if page is not None]
    ends = [
        sum(pair)
        for page in pages
        for pair in zip(page.dataoffsets, page.databytecounts, strict=True)
    ]
    # The lengths of compressed strips are often wrong in LSM, but their starts are right.
    starts = [offset for page in pages for offset in page.dataoffsets]
    plain = series.keyframe.compression == tifffile.COMPRESSION.NONE
    if (
        len(pages) < len(series.pages)
        or max(ends if plain else starts) > handle.size
        or (plain and series.nbytes > handle.size)
    ):
        raise FileError(
            "It is truncated: some planes lie past its end. Copy it again from its source."
        )
    return series.asarray(out=scratch.empty(series.shape, series.dtype)), series.axes
