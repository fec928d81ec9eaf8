"""MetaMorph STK, a kind of TIFF."""

from pathlib import Path

import numpy as np
import tifffile

from ..document import Document, SizeCheck
from ..units import METRES
from . import ome
from .lsm import first_series


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the planes. Those that are neither slices nor evenly timed count as time points."""
    with tifffile.TiffFile(path) as tiff:
        pixels, axes = first_series(tiff, admit)
        found = tiff.stk_metadata or {}
    steps = {"Z": 1e-6 * float(np.median(found.get("ZDistance", 0)))}
    if found.get("SpatialCalibration") and (unit := METRES.get(str(found.get("CalibrationUnits")))):
        steps |= {axis: unit * float(found.get(f"{axis}Calibration", 0)) for axis in "YX"}
    if len(times := found.get("TimeCreated", ())) > 1:
        steps["T"] = float(np.median(np.diff(np.asarray(times, float)))) / 1000
    document = ome.new_document("STK", "\n".join(map(str, found.get("PlaneDescriptions", ())[:1])))
    ome.add(
        document,
        pixels,
        axes.replace("I", "T").replace("Q", "T"),
        path.stem,
        steps,
        [str(found.get("Name", ""))],
    )
    return document
