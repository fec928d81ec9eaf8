"""Reading one DICOM file."""

from pathlib import Path
from typing import Any

import numpy as np

from ..document import Admit, Document, FileError, Picture
from ..limits import check_frames
from . import geometry
from .library import CODECS, pydicom

PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# RLE, JPEG-LS and JPEG 2000, each lossless: the compressions that can be written again.
REWRITABLE = ("1.2.840.10008.1.2.5", "1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.90")


def header(path: Path) -> Any:
    """All but the pixels."""
    with pydicom("reading its header") as library:
        return library.dcmread(path, stop_before_pixels=True, force=True)


def holds_image(path: Path) -> bool:
    """Reports, plans and directories have no image, and a segmentation's is labels."""
    dataset = header(path)
    with pydicom("reading its header"):
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        # A file that was cut short may have lost its image, but still says that it is one.
        image = "BitsAllocated" in dataset or not kind or "Image Storage" in kind.name
        return bool(image and dataset.get("Modality") != "SEG")


def read(path: Path, admit: Admit) -> Document:
    """Read the stored values, without their rescaling. Colour comes as RGB."""
    with pydicom("reading it") as library:
        dataset = library.dcmread(path, force=True)
        if not any(tag in dataset for tag in PIXEL_TAGS):
            cut = "It is truncated or damaged" if holds_image(path) else "It is not an image"
            raise FileError(f"{cut}: the DICOM has no pixel data.")
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little = dataset.original_encoding
            number = "" if implicit else ".1" if little else ".2"
            dataset.file_meta.TransferSyntaxUID = f"1.2.840.10008.1.2{number}"
        frames = max(int(dataset.get("NumberOfFrames") or 1), 1)
        count = frames * dataset.Rows * dataset.Columns
        admit(count, count * dataset.SamplesPerPixel * max(dataset.BitsAllocated // 8, 1))
        check_frames(frames, path.stat().st_size)
        document = Document("dicom", [], native=dataset)
        with CODECS:
            pixels = _colours(library, library.pixels.pixel_array(dataset), document)
        document.pictures = [_picture(pixels, dataset)]
        syntax = dataset.file_meta.TransferSyntaxUID
        # No encoder takes more than 16 bits, and that for JPEG 2000 needs sides of 32.
        small = syntax == REWRITABLE[2] and min(dataset.Rows, dataset.Columns) < 32
        rewritable = syntax in REWRITABLE and dataset.BitsAllocated <= 16 and not small
        if syntax.is_compressed and not rewritable:
            document.notes.append(
                "Its compression cannot be redone without loss, so it is written uncompressed."
            )
    return document


def _colours(library: Any, pixels: np.ndarray, document: Document) -> np.ndarray:
    """Look up a palette, unless it is a grey ramp, and say in the data set what the pixels are."""
    dataset = document.native
    kind = dataset.PhotometricInterpretation
    if kind == "PALETTE COLOR":
        table = library.pixels.apply_color_lut(
            np.arange(int(pixels.max()) + 1, dtype=pixels.dtype), dataset
        )
        if (table == table[:, :1]).all() and (np.diff(table[:, 0].astype(int)) >= 0).all():
            return pixels
        pixels = library.pixels.apply_color_lut(pixels, dataset)[..., :3]
        for element in [e for e in dataset if "PaletteColorLookupTable" in e.keyword]:
            del dataset[element.tag]
        dataset.SamplesPerPixel, dataset.PlanarConfiguration, dataset.PixelRepresentation = 3, 0, 0
        dataset.BitsAllocated = dataset.BitsStored = 8 * pixels.itemsize
        dataset.HighBit = dataset.BitsStored - 1
    if dataset.SamplesPerPixel == 3 and kind not in ("RGB", "YBR_RCT"):
        dataset.PhotometricInterpretation = "RGB"
        document.notes.append("Its colours are written as RGB.")
    return pixels


def _picture(pixels: np.ndarray, dataset: Any) -> Picture:
    flat = "YXS" if dataset.SamplesPerPixel > 1 else "YX"
    pixels = pixels.astype(bool if dataset.BitsAllocated == 1 else pixels.dtype.newbyteorder("="))
    picture = Picture(pixels, "T" * (pixels.ndim - len(flat)) + flat)
    slope = geometry.lookup(dataset, 0, "PixelValueTransformationSequence", "RescaleSlope")
    picture.unit = float(slope or 1) or 1.0
    if flat == "YX":
        names = ("PixelPaddingValue", "PixelPaddingRangeLimit")
        picture.nodata, picture.nodata_limit = (
            _padding(dataset, name, pixels.dtype) for name in names
        )
    if picture.axes[0] == "T" and (spacing := _frame_spacing(dataset, len(pixels))):
        picture.axes, picture.spacing = "Z" + flat, spacing
    return picture


def _padding(dataset: Any, name: str, dtype: np.dtype) -> float | None:
    value = dataset.get(name, dataset.get(f"Float{name}"))
    if isinstance(value, bytes):
        value = int.from_bytes(value, "little")
    if isinstance(value, int) and dtype.kind == "i" and value >= 2**15:
        return value - 2**16  # Scanners often store a negative value in an unsigned tag.
    return value if isinstance(value, int | float) else None


def _frame_spacing(dataset: Any, frames: int) -> tuple[float, ...] | None:
    """The spacing, if the frames are the slices of one volume, in order and on one scale."""
    if "PerFrameFunctionalGroupsSequence" not in dataset:
        gap, pixel = dataset.get("SpacingBetweenSlices"), dataset.get("PixelSpacing")
        timed = "FrameTime" in dataset or "FrameTimeVector" in dataset
        return (abs(float(gap)), *map(float, pixel)) if gap and pixel and not timed else None
    scales = {
        tuple(
            geometry.lookup(dataset, n, "PixelValueTransformationSequence", f"Rescale{name}")
            for name in ("Slope", "Intercept")
        )
        for n in range(frames)
    }
    found = geometry.stacked([geometry.plane(dataset, n) for n in range(frames)])
    in_order = found and sorted(found[0]) in (found[0], found[0][::-1])
    return found[1] if found and in_order and len(scales) == 1 else None
