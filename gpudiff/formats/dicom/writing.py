"""Writing a DICOM file as a derived image."""

import hashlib
import io
from contextlib import suppress
from typing import IO, Any

import numpy as np

from .. import zipping
from ..document import Document
from .library import CODECS, pydicom
from .reading import PIXEL_TAGS, REWRITABLE


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the source's data set with the new pixels. This uses the document up."""
    dataset = document.native
    pixels = document.pictures[0].pixels
    if (stack := len(document.pictures[0].axes.rstrip("YXS"))) > 1:
        pixels = pixels.reshape(-1, *pixels.shape[stack:])
    with pydicom("writing it") as library:
        if pixels.dtype != bool:
            _set_pixels(library, dataset, pixels)
        _mark_derived(library, dataset, document.history, pixels)
        if not dataset.preamble or dataset.preamble[:2] in (b"II", b"MM"):
            dataset.preamble = bytes(128)  # A TIFF header there would point at the wrong bytes.
        if not dataset.file_meta.TransferSyntaxUID.is_implicit_VR:
            for tag in [tag for tag, element in dataset.items() if element.VR is None]:
                dataset[tag] = dataset[
                    tag
                ]  # The source left out its types, against its own syntax.
        coded: Any = io.BytesIO() if document.zipped else file
        library.dcmwrite(coded, dataset, enforce_file_format=bool(dataset.get("SOPClassUID")))
    if document.zipped:
        zipping.write(file, [coded.getbuffer()], zipped=True)


def _set_pixels(library: Any, dataset: Any, pixels: np.ndarray) -> None:
    if pixels.dtype.kind != "f":
        signed = pixels.dtype.kind == "i"
        bits = dataset.BitsStored
        pixels = pixels.clip(-signed * 2 ** (bits - 1), 2 ** (bits - signed) - 1)
        dataset.BitsAllocated = 8 * pixels.itemsize
    for name, value in (
        ("SmallestImagePixelValue", pixels.min),
        ("LargestImagePixelValue", pixels.max),
    ):
        if name in dataset and pixels.itemsize <= 2:
            dataset.add_new(name, "SS" if pixels.dtype.kind == "i" else "US", int(value()))
    for name in (
        "ExtendedOffsetTable",
        "ExtendedOffsetTableLengths",
        "EncapsulatedPixelDataValueTotalLength",
    ):
        dataset.pop(name, None)
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = library.uid.ExplicitVRLittleEndian
        if dataset.SamplesPerPixel == 3:
            dataset.PlanarConfiguration = 0
        if syntax in REWRITABLE:
            # An encoder refuses some sizes and depths. Uncompressed is then still right.
            with CODECS, suppress(ValueError, RuntimeError):
                dataset.compress(syntax, pixels, generate_instance_uid=False)
                return
        if dataset.SamplesPerPixel == 3:
            dataset.PhotometricInterpretation = "RGB"
        icons = dataset.get("IconImageSequence") or []
        if any("PixelData" in icon and icon["PixelData"].is_undefined_length for icon in icons):
            del dataset.IconImageSequence  # It is compressed as the image no longer is.
    if dataset.SamplesPerPixel > 1 and dataset.get("PlanarConfiguration"):
        pixels = np.moveaxis(pixels, -1, -3)
    data = pixels.astype(
        pixels.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    name = next(tag for tag in PIXEL_TAGS if tag in dataset)
    kind = dataset[name].VR if name != "PixelData" else "OW" if pixels.itemsize > 1 else "OB"
    del dataset[name]
    dataset.add_new(name, kind, data + bytes(len(data) % 2))


def _mark_derived(library: Any, dataset: Any, history: str, pixels: np.ndarray) -> None:
    """New UIDs follow from the old ones, so a series gets one UID even if a run is interrupted."""

    def renewed(name: str, *more: str) -> Any:
        return library.uid.generate_uid(entropy_srcs=[name, str(dataset.get(name)), history, *more])

    content = hashlib.sha256(np.ascontiguousarray(pixels).data).hexdigest()
    dataset.SOPInstanceUID = renewed("SOPInstanceUID", content)
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.SeriesInstanceUID = renewed("SeriesInstanceUID")
    kinds = dataset.get("ImageType") or ["", "SECONDARY"]
    dataset.ImageType = ["DERIVED", *(["SECONDARY"] if isinstance(kinds, str) else kinds[1:])]
    groups = ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence")
    for element in (
        e for name in groups for group in dataset.get(name) or [] for e in group.iterall()
    ):
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    if not dataset.get("DerivationDescription"):
        dataset.DerivationDescription = f"{history}. Not for diagnosis."[:1024]
