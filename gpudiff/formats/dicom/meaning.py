"""What a DICOM image's values are, and which of them are not the picture's."""

from typing import Any

import numpy as np

from ...arrays.image import Facts
from ..document import Picture
from . import geometry

_NOT_MEASURED = {"RTDOSE": "a dose grid", "SEG": "a segmentation"}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_TALLEST_TEXT = 25  # pixels
_TISSUE_OR_FLOW, _M_MODE = 1, 2  # spatial formats of a region; the others hold traces and graphics


def describe(picture: Picture, dataset: Any, frames: int) -> None:
    """Fill in a picture whose frames lie along one axis."""
    captured = str(dataset.get("SOPClassUID")).startswith(_SECONDARY_CAPTURE)
    picture.facts = Facts(instrument=not captured, mri=dataset.get("Modality") == "MR")
    picture.not_measured = _NOT_MEASURED.get(str(dataset.get("Modality")))
    picture.inverted = dataset.PhotometricInterpretation == "MONOCHROME1"
    each = range(frames if "PerFrameFunctionalGroupsSequence" in dataset else 1)
    slopes, intercepts = (
        [_rescale(dataset, n, name) for n in each] for name in ("Slope", "Intercept")
    )
    slopes = [slope or 1.0 for slope in slopes]
    picture.unit, picture.zero = slopes[0], intercepts[0]
    if len(set(zip(slopes, intercepts, strict=True))) > 1:
        shape = (frames, *[1] * (picture.pixels.ndim - 1))
        picture.unit, picture.zero = np.reshape(slopes, shape), np.reshape(intercepts, shape)
    if "S" not in picture.axes:
        names = ("PixelPaddingValue", "PixelPaddingRangeLimit")
        picture.nodata, picture.nodata_limit = (
            _padding(dataset, name, picture.pixels.dtype) for name in names
        )
    planes = picture.planes()
    burnt_in = dataset.get("BurnedInAnnotation")
    first = planes.reshape(-1, *planes.shape[-3:])[0]
    kept = _outside_regions(dataset, first.shape[:2])
    if burnt_in == "YES" or (captured and burnt_in != "NO"):
        kept |= _text(first)
    if kept.any():
        picture.kept = kept[..., None] if "S" in picture.axes else kept


def _rescale(dataset: Any, frame: int, name: str) -> float:
    return float(
        geometry.lookup(dataset, frame, "PixelValueTransformationSequence", f"Rescale{name}") or 0
    )


def _padding(dataset: Any, name: str, dtype: np.dtype) -> float | None:
    value = dataset.get(name, dataset.get(f"Float{name}"))
    if isinstance(value, bytes):
        value = int.from_bytes(value, "little")
    if isinstance(value, int) and dtype.kind == "i" and value >= 2**15:
        return value - 2**16  # Scanners often store a negative value in an unsigned tag.
    return value if isinstance(value, int | float) else None


def _outside_regions(dataset: Any, shape: tuple[int, ...]) -> np.ndarray:
    regions = dataset.get("SequenceOfUltrasoundRegions") or []
    outside = np.full(shape, bool(regions))
    for region in regions:
        if region.get("RegionSpatialFormat") in (_TISSUE_OR_FLOW, _M_MODE):
            x0, y0, x1, y1 = (
                region.get(f"RegionLocation{at}") or 0
                for at in ("MinX0", "MinY0", "MaxX1", "MaxY1")
            )
            outside[y0 : y1 + 1, x0 : x1 + 1] = False
    return outside


def _text(image: np.ndarray) -> np.ndarray:
    """Where a (y, x, samples) image may have text: on a plain ground, or over it in one ink."""
    from scipy import ndimage

    values = image.astype(np.float64) @ 4099.0 ** np.arange(image.shape[-1])
    plain = ndimage.minimum_filter(values, 3) == ndimage.maximum_filter(values, 3)
    ground = ndimage.grey_closing(ndimage.maximum_filter(plain, 3), _TALLEST_TEXT)
    # Noise fills neighbouring values alike. An ink stands out from them, and runs in strokes.
    levels, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = ranks.reshape(values.shape)
    upright = np.bincount(ranks[1:][ranks[1:] == ranks[:-1]], minlength=len(levels))
    usual = ndimage.median_filter(upright, 7, mode="mirror")
    ink = (upright > 4 * usual + 8) & (upright > counts / 4)
    return ground | ndimage.maximum_filter(ink[ranks], 3)
