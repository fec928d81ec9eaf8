"""Decoding and encoding a JPEG's pixels, with tables at least as fine as the source's."""

import io
from bisect import bisect_left
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile, get_sampling

from ...arrays.image import Facts, Quantisation
from .. import pillow
from ..document import Document, FileError, Picture, SizeCheck
from .segments import check_complete, is_metadata, split, with_comment

_QUALITY = 95  # for a source that is not a JPEG
# To try, where they are finer than the source's tables. So the first leaves those as they are.
_QUALITIES = (1, 50, 70, 80, 85, 88, 90, 92, 94, 95, 96, 97)
_FINEST = _QUALITIES[-1]
# Beside the error of the finest, coding may add this share of the squared change that filtering
# made, and a squared error that is far below a level.
_TOLERATED, _UNSEEN = 0.1, 0.02


class _Source(NamedTuple):
    segments: list[bytes]
    options: dict[str, Any]
    sample: np.ndarray  # of its pixels


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the main picture."""
    return decode(path.read_bytes(), admit)


def decode(data: bytes, admit: SizeCheck) -> Document:
    """The same from a file's content."""
    image = JpegImageFile(io.BytesIO(data))
    admit(image.width * image.height, image.width * image.height * len(image.getbands()))
    segments, end = split(data)
    check_complete(segments, image.width * image.height, ended=end is not None)
    if end is None:  # Only the end marker is missing.
        image = JpegImageFile(io.BytesIO(data + b"\xff\xd9"))
    picture = Picture.flat(np.asarray(image), cmyk=image.mode == "CMYK")
    picture.facts = Facts(quantisation=quantisation(image))
    kept = [s for s in segments if is_metadata(s) and not s.startswith(b"MPF\0", 4)]
    end = end or len(data)
    document = Document(
        "jpeg",
        [picture],
        pillow.metadata(image.info),
        _Source(kept, _coding(image), _sample(picture.pixels)),
    )
    if "jfif_density" not in image.info or not image.info.get("jfif_unit"):
        document.metadata.dpi = None  # Pillow makes one up.
    if trailing := len(data[end:].strip(b"\0\xff")):
        what = (
            "embedded extra pictures" if b"\xff\xd8\xff" in data[end:] else "data, such as a video"
        )
        document.notes.append(f"Dropped {trailing:,} bytes of {what} after the main picture.")
    return document


def quantisation(image: JpegImageFile) -> Quantisation:
    """What its header states."""
    tables = tuple(tuple(image.quantization[layer[3]]) for layer in image.layer)
    (_, across, down, _), (_, least_across, least_down, _) = image.layer[0], image.layer[-1]
    subsampling = (max(down // least_down, 1), max(across // least_across, 1))
    return Quantisation(tables, subsampling, ycbcr=image.mode == "RGB" and not _is_plain_rgb(image))


def _is_plain_rgb(image: JpegImageFile) -> bool:
    named = bytes(layer[0] for layer in image.layer) == b"RGB"
    return image.mode == "RGB" and (image.info.get("adobe_transform") == 0 or named)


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


@cache
def _standard_tables(quality: int) -> np.ndarray:
    _image(np.zeros((1, 1, 3), np.uint8)).save(coded := io.BytesIO(), "JPEG", quality=quality)
    return np.array(list(JpegImageFile(io.BytesIO(coded.getvalue())).quantization.values()))


def _keeping_the_gain(source: _Source, pixels: np.ndarray) -> dict[str, Any]:
    """The coarsest coding, from the source's own, that rounds little of the filtering away."""
    result = _sample(pixels)
    tables = np.array(source.options["qtables"])

    def at(quality: int, subsampling: int) -> dict[str, Any]:
        standard = _standard_tables(quality)[np.arange(len(tables)).clip(0, 1)]
        return {"qtables": np.minimum(tables, standard).tolist(), "subsampling": subsampling}

    def error(coding: dict[str, Any]) -> float:
        options = source.options | coding | {"progressive": False}
        _image(result).save(coded := io.BytesIO(), "JPEG", **options)
        decoded = np.asarray(JpegImageFile(io.BytesIO(coded.getvalue())))
        return float(np.mean((decoded - result.astype(np.float32)) ** 2))

    change = np.mean((source.sample - result.astype(np.float32)) ** 2)
    allowed = _TOLERATED * change + _UNSEEN
    subsampling = source.options["subsampling"]
    if subsampling and error(at(_FINEST, subsampling)) > error(at(_FINEST, 0)) + allowed:
        subsampling = 0
    allowed += error(at(_FINEST, subsampling))
    first = bisect_left(_QUALITIES, True, key=lambda n: error(at(n, subsampling)) <= allowed)
    return at(_QUALITIES[min(first, len(_QUALITIES) - 1)], subsampling)


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write at least as finely as the source, or at `quality`."""
    pixels = document.pictures[0].pixels
    source = document.native
    coded = io.BytesIO()
    image = _image(pixels)
    if source is None:
        options: dict[str, Any] = pillow.options(document.metadata) | {
            "subsampling": 0,
            "quality": quality or _QUALITY,
        }
        for name in ("exif", "xmp"):
            if len(options.get(name, b"")) > 65500:
                raise FileError(
                    f"Its {name.upper()} is over the 64 kB that JPEG holds. Use PNG or TIFF."
                )
        image.save(
            coded,
            "JPEG",
            comment=document.metadata.text.get("Comment") or document.history,
            **options,
        )
        file.write(coded.getbuffer())
        return
    options = source.options | (
        {"qtables": None, "quality": quality} if quality else _keeping_the_gain(source, pixels)
    )
    try:
        image.save(coded, "JPEG", **options)
    except OSError:  # Pillow's guess at a progressive file's size can fall short.
        coded = io.BytesIO()
        image.save(coded, "JPEG", **options | {"progressive": False})
    coding = [segment for segment in split(coded.getvalue())[0] if not is_metadata(segment)]
    file.writelines(
        [b"\xff\xd8", *with_comment(source.segments, document.history), *coding, b"\xff\xd9"]
    )
