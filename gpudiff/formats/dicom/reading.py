"""Reading one DICOM file."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import zipping
from ..document import Document, FileError, Picture, SizeCheck
from ..limits import check_frames
from .frames import arranged
from .library import CODECS, pydicom
from .meaning import describe

PIXEL_TAGS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# RLE, JPEG-LS and JPEG 2000, each lossless: the compressions that can be written again.
REWRITABLE = ("1.2.840.10008.1.2.5", "1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.90")


def header(path: Path) -> Any:
    """All but the pixels."""
    with pydicom("reading its header") as library, zipping.opened(path) as (file, _):
        return library.dcmread(file, stop_before_pixels=True, force=True)


def holds_image(path: Path) -> bool:
    """Reports, plans and directories have no image, and a segmentation's is labels."""
    dataset = header(path)
    with pydicom("reading its header"):
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        # A file that was cut short may have lost its image, but still says that it is one.
        image = "BitsAllocated" in dataset or not kind or "Image Storage" in kind.name
        return bool(image and dataset.get("Modality") != "SEG")


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the stored values, without their rescaling. Colour comes as RGB."""
    with pydicom("reading it") as library, zipping.opened(path) as (file, zipped):
        dataset = library.dcmread(file, force=True)
        if not any(tag in dataset for tag in PIXEL_TAGS):
            cut = "It is truncated or damaged" if holds_image(path) else "It holds no image"
            raise FileError(f"{cut}: the DICOM has no pixel data.")
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little = dataset.original_encoding
            number = "" if implicit else ".1" if little else ".2"
            dataset.file_meta.TransferSyntaxUID = f"1.2.840.10008.1.2{number}"
        frames = max(int(dataset.get("NumberOfFrames") or 1), 1)
        count = frames * dataset.Rows * dataset.Columns
        admit(count, count * dataset.SamplesPerPixel * max(dataset.BitsAllocated // 8, 1))
        check_frames(frames, path.stat().st_size)
        document = Document("dicom", [], native=dataset, zipped=zipped)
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
        if (
            pixels.itemsize > 1
            and dataset.get("SOPClassUID") != library.uid.SecondaryCaptureImageStorage
        ):
            # No other class allows deeper colours. A table's high bytes are what screens show.
            pixels = (pixels >> 8 * int(table.max() > 255)).astype(np.uint8)
        for element in [e for e in dataset if "PaletteColorLookupTable" in e.keyword]:
            del dataset[element.tag]
        dataset.SamplesPerPixel = 3
        dataset.PlanarConfiguration = 0
        dataset.PixelRepresentation = 0
        dataset.BitsAllocated = dataset.BitsStored = 8 * pixels.itemsize
        dataset.HighBit = dataset.BitsStored - 1
    if dataset.SamplesPerPixel == 3 and kind not in ("RGB", "YBR_RCT"):
        dataset.PhotometricInterpretation = "RGB"
        document.notes.append("Its colours are written as RGB.")
    return pixels


def _picture(pixels: np.ndarray, dataset: Any) -> Picture:
    flat = "YXS" if dataset.SamplesPerPixel > 1 else "YX"
    pixels = pixels.astype(bool if dataset.BitsAllocated == 1 else pixels.dtype.newbyteorder("="))
    picture = Picture(pixels, "Q" * (pixels.ndim - len(flat)) + flat)
    if picture.axes == flat:
        describe(picture, dataset, 1)
        return picture
    describe(picture, dataset, len(pixels))
    return arranged(picture, dataset)
