"""Decoding and encoding a JPEG's pixels, with tables at least as fine as the source's."""

import io
import os
from bisect import bisect_left
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np
import simplejpeg
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile, get_sampling

from ...arrays.image import Facts, Quantisation
from ...noise.jpeg import standard_tables
from .. import pillow
from ..document import Document, FileError, Picture, SizeCheck
from . import attachments, lossless
from .segments import check_coded_data, check_scans, frame_of, is_metadata, split, with_history

_END = b"\xff\xd9"
_QUALITY = 95  # for a source that is not a JPEG
# To try, where they are finer than the source's tables. So the first leaves those as they are.
_QUALITIES = (1, 50, 70, 80, 85, 88, 90, 92, 94, 95, 96, 97)
_FINEST = _QUALITIES[-1]
# Beside the error of the finest, coding may add this share of the squared change that filtering
# made, and a squared error that is far below a level.
_TOLERATED, _UNSEEN = 0.1, 0.02


class _Source(NamedTuple):
    segments: list[bytes]
    attachments: attachments.Attachments
    options: dict[str, Any]
    sample: np.ndarray  # of its pixels
    lossless_bits: int = 0  # its depth, if it is a lossless JPEG


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the main picture."""
    return decode(path.read_bytes(), admit)


def decode(data: bytes, admit: SizeCheck) -> Document:
    """The same from a file's content."""
    segments, end = split(data)
    frame = frame_of(segments)
    after = attachments.find(data, segments, end or len(data))
    source = _Source(list(filter(is_metadata, segments)), after, {}, np.empty(0))
    data = data if end else data + _END  # Only the end marker may be missing.
    if frame and frame[1] == lossless.FRAME:
        return _decode_lossless(data, frame, source, admit)
    image = JpegImageFile(io.BytesIO(data))
    admit(image.width * image.height, image.width * image.height * len(image.getbands()))
    check_scans(segments, image.width * image.height)
    pixels = _flawless_pixels(image, data) if end else None
    if pixels is None:
        check_coded_data(segments, ended=end is not None)
        pixels = np.asarray(image)
    picture = Picture.flat(pixels, cmyk=image.mode == "CMYK")
    picture.facts = Facts(quantisation=quantisation(image))
    source = source._replace(options=_coding(image), sample=_sample(picture.pixels))
    return _document(picture, image.info, source)


def _flawless_pixels(image: JpegImageFile, data: bytes) -> np.ndarray | None:
    """Pillow's pixels without its two copies, if simplejpeg reads the layout and finds no fault."""
    if image.mode == "RGB":
        with suppress(ValueError):
            return simplejpeg.decode_jpeg(data, strict=True)
    return None


def _decode_lossless(data: bytes, frame: bytes, source: _Source, admit: SizeCheck) -> Document:
    bits, channels = frame[4], frame[9]
    pixels = int.from_bytes(frame[5:7]) * int.from_bytes(frame[7:9])
    admit(pixels, 2 * pixels * channels)
    if channels not in (1, 3):
        raise FileError(f"It is a lossless JPEG of {channels} channels. Convert it to TIFF first.")
    if pixels * channels > 8 * len(data):  # Each value takes at least one bit.
        raise FileError("It is truncated: it has too little data. Copy it again from its source.")
    lossless.check(data)
    white = None if bits in (8, 16) else 2**bits - 1
    picture = Picture.flat(imagecodecs.jpeg8_decode(data), white=white)
    # Pillow reads no such pixels, but it does read the metadata, from around any other picture.
    _image(np.zeros((1, 1), np.uint8)).save(other := io.BytesIO(), "JPEG")
    parts = attachments.joined([*source.segments, *_coded(other)], attachments.Attachments())
    info = JpegImageFile(io.BytesIO(b"".join(parts))).info
    return _document(picture, info, source._replace(lossless_bits=bits))


def _document(picture: Picture, info: dict[Any, Any], source: _Source) -> Document:
    document = Document("jpeg", [picture], pillow.metadata(info), source)
    document.takes_quality = not source.lossless_bits
    if "jfif_density" not in info or not info.get("jfif_unit"):
        document.metadata.dpi = None  # Pillow makes one up.
    if source.attachments.data:
        document.own_parts.append(attachments.describe(source.attachments))
        if attachments.has_other_views(source.segments):
            document.notes.append("Only its first picture was filtered, and not its other views.")
    return document


def _coded(file: io.BytesIO) -> list[bytes]:
    return [segment for segment in split(file.getvalue())[0] if not is_metadata(segment)]


def quantisation(image: JpegImageFile) -> Quantisation:
    """What its header states."""
    tables = tuple(tuple(image.quantization[layer[3]]) for layer in image.layer)
    if not all(map(all, tables)):
        raise FileError(
            "It is damaged: the JPEG has a quantisation step of 0. Copy it again from its source."
        )
    (_, across, down, _), (_, least_across, least_down, _) = image.layer[0], image.layer[-1]
    subsampling = (max(down // least_down, 1), max(across // least_across, 1))
    return Quantisation(tables, subsampling, ycbcr=image.mode == "RGB" and not _is_plain_rgb(image))


def _is_plain_rgb(image: JpegImageFile) -> bool:
    """As libjpeg decides: by JFIF's marker, then by Adobe's, then by the components' names."""
    if image.mode != "RGB" or "jfif" in image.info:
        return False
    named = bytes(layer[0] for layer in image.layer) == b"RGB"
    return image.info["adobe_transform"] == 0 if "adobe_transform" in image.info else named


def _coding(image: JpegImageFile) -> dict[str, Any]:
    """Arguments for `save` that are no coarser than the source."""
    tables = [image.quantization[layer[3]] for layer in image.layer]
    plain_rgb = _is_plain_rgb(image)
    subsampling = max(get_sampling(image), 0)
    if image.mode == "CMYK" or plain_rgb:  # These are written without luma and chroma.
        tables = [np.min(tables, 0).tolist()]
        subsampling = 0
    if len(tables) == 3 and tables[1] == tables[2]:
        tables.pop()
    progressive = "progressive" in image.info
    return {
        "qtables": tables,
        "subsampling": subsampling,
        "keep_rgb": plain_rgb,
        "progressive": progressive,
    }


def _image(pixels: np.ndarray) -> Image.Image:
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[np.atleast_3d(pixels).shape[2]]
    return Image.frombytes(mode, pixels.shape[1::-1], np.ascontiguousarray(pixels))


def _sample(pixels: np.ndarray) -> np.ndarray:
    """At most 24 x 24 evenly spread blocks of 16 x 16 pixels."""
    rows, columns = (np.arange(n)[np.arange(n) // 16 % -(-n // 384) == 0] for n in pixels.shape[:2])
    return pixels[rows][:, columns]


def _keeping_the_gain(source: _Source, pixels: np.ndarray) -> dict[str, Any]:
    """The coarsest coding, from the source's own, that rounds little of the filtering away."""
    result = np.ascontiguousarray(_sample(pixels))
    picture = _image(result)
    tables = np.array(source.options["qtables"])

    def at(quality: int, subsampling: int) -> dict[str, Any]:
        standard = standard_tables()[quality - 1, np.arange(len(tables)).clip(0, 1)]
        return {"qtables": np.minimum(tables, standard).tolist(), "subsampling": subsampling}

    @cache
    def error(quality: int, subsampling: int) -> float:
        options = source.options | at(quality, subsampling) | {"progressive": False}
        picture.save(coded := io.BytesIO(), "JPEG", **options)
        data = coded.getvalue()
        pixels = _flawless_pixels(image := JpegImageFile(io.BytesIO(data)), data)
        return _mean_square(np.asarray(image) if pixels is None else pixels, result)

    allowed = _TOLERATED * _mean_square(source.sample, result) + _UNSEEN
    subsampling = source.options["subsampling"]
    if subsampling and error(_FINEST, subsampling) > error(_FINEST, 0) + allowed:
        subsampling = 0
    allowed += error(_FINEST, subsampling)
    first = bisect_left(_QUALITIES, True, key=lambda n: error(n, subsampling) <= allowed)
    return at(_QUALITIES[min(first, len(_QUALITIES) - 1)], subsampling)


def _mean_square(a: np.ndarray, b: np.ndarray) -> float:
    difference = np.subtract(a, b, dtype=np.float32)
    return float(np.square(difference, out=difference).mean())


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write at least as finely as the source, or at `quality`."""
    pixels = document.pictures[0].pixels
    source = document.native or _Source([], attachments.Attachments(), {}, np.empty(0))
    if not document.native:
        coded = _from_another_format(document, quality)
        source = source._replace(segments=list(filter(is_metadata, split(coded.getvalue())[0])))
    elif source.lossless_bits:
        colours = "RGB" if pixels.ndim == 3 else "GRAYSCALE"
        coded = io.BytesIO(
            lossless.encode(np.ascontiguousarray(pixels), source.lossless_bits, colours)
        )
    else:
        coded = _as_the_source(source, pixels, quality)
    segments = [*with_history(source.segments, document.history), *_coded(coded)]
    file.writelines(attachments.joined(segments, source.attachments))


def _from_another_format(document: Document, quality: int | None) -> io.BytesIO:
    options = pillow.options(document.metadata)
    options |= {"subsampling": 0, "quality": quality or _QUALITY}
    for name in ("exif", "xmp"):
        if len(options.get(name, b"")) > 65500:
            raise FileError(
                f"Its {name.upper()} is over the 64 kB that JPEG holds. Use PNG or TIFF."
            )
    comment = document.metadata.text.get("Comment", "")
    return _encoded(_image(document.pictures[0].pixels), options | {"comment": comment})


def _as_the_source(source: _Source, pixels: np.ndarray, quality: int | None) -> io.BytesIO:
    options = source.options | (
        {"qtables": None, "quality": quality} if quality else _keeping_the_gain(source, pixels)
    )
    image = _image(pixels)
    try:
        return _encoded(image, options)
    except OSError:  # Pillow's guess at a progressive file's size can fall short.
        return _encoded(image, options | {"progressive": False})


def _encoded(image: Image.Image, options: dict[str, Any]) -> io.BytesIO:
    """Pillow lets other threads run only while it writes to a real file.

    It overlooks a write that falls short, so that file is in memory, where Linux offers one.
    """
    if hasattr(os, "memfd_create"):
        with suppress(OSError), open(os.memfd_create("jpeg"), "w+b") as file:
            image.save(file, "JPEG", **options)
            file.seek(0)
            if (data := file.read()).endswith(_END):  # A limit on files' sizes may cut it.
                return io.BytesIO(data)
    image.save(coded := io.BytesIO(), "JPEG", **options)
    return coded
