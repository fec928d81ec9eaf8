"""Writing TIFF, as its source was laid out or from another format."""

import json
import re
import struct
from contextlib import nullcontext
from dataclasses import replace
from typing import IO

import numpy as np
import tifffile

from ...arrays import scratch
from .. import ifd
from ..document import Document, Picture
from ..vendors import ome
from . import cloud, pages
from .pages import Page, Source

_MOST_CLASSIC = 2**32 - 2**26  # bytes of pixels, leaving room for tags


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the pixels, then replace each page's directory with one that has its own tags too."""
    if isinstance(document.native, ome.Source):
        ome.write(document, file)
        return
    source: Source = document.native or _layout(document)
    wanted = [
        _at_quality(_for_type(page, document.pictures[page.picture].pixels.dtype), quality)
        for page in source.pages
    ]
    wanted[0] = replace(wanted[0], tags=pages.with_history(wanted[0].tags, document.history))
    size = sum(picture.pixels.nbytes for picture in document.pictures)
    dialect = ifd.Dialect(source.dialect.order, source.dialect.big or size * 1.4 > _MOST_CLASSIC)
    with scratch.temporary_file() if source.cloud_optimised else nullcontext(file) as plain:
        _write_pixels(plain, dialect, document, wanted)
        wanted = _with_storage(plain, dialect, wanted)
        if source.cloud_optimised:
            cloud.write(plain, file, dialect, wanted)
        else:
            pages.append_directories(file, dialect, wanted)


def _write_pixels(
    file: IO[bytes], dialect: ifd.Dialect, document: Document, wanted: list[Page]
) -> None:
    planes = {page.picture: document.pictures[page.picture].pixels for page in wanted}
    with tifffile.TiffWriter(
        tifffile.FileHandle(file, "wb", name="image"),
        bigtiff=dialect.big,
        byteorder="<" if dialect.order == "<" else ">",
        ome=False,
    ) as writer:
        previous = None
        for page in wanted:
            planes[page.picture] = planes[page.picture].reshape(-1, *page.shape)
            pixels = planes[page.picture][page.plane]
            coding = {name: value for name, value in page.coding.items() if name != "converted"}
            # ImageJ expects the planes of an uncompressed stack to follow each other directly.
            raw = coding["compression"] == 1 and not coding.get("tile") and pixels.dtype != bool
            joined = raw and page.picture == previous
            previous = page.picture
            stored = pixels if page.flip is None else pixels ^ page.flip
            writer.write(stored, metadata=None, software=False, contiguous=joined, **coding)


def _at_quality(page: Page, quality: int | None) -> Page:
    if not (quality and page.as_jpeg):
        return page
    arguments = page.as_jpeg["compressionargs"] | {"level": quality}
    return replace(page, coding=page.coding | page.as_jpeg | {"compressionargs": arguments})


def _for_type(page: Page, dtype: np.dtype) -> Page:
    """A page whose values have become floats loses what described its integers."""
    if page.dtype is None or dtype.name == page.dtype.name:
        return page
    tags = {code: tag for code, tag in page.tags.items() if code not in pages.COLOURS | {340, 341}}
    if isinstance(text := tags.get(pages.DESCRIPTION), ifd.Tag):  # OME names the type too.
        data = re.sub(rb"(<(?:\w+:)?Pixels\b[^>]*\sType=.)\w+", rb"\1float", text.data)
        tags[pages.DESCRIPTION] = text._replace(data=re.sub(rb'\sSignificantBits="\d+"', b"", data))
    coding = page.coding | {"bitspersample": None, "predictor": None}
    return replace(page, coding=coding, tags=tags, flip=None, as_jpeg=None)


def _with_storage(file: IO[bytes], dialect: ifd.Dialect, wanted: list[Page]) -> list[Page]:
    """The pages, with the tags that say how tifffile has stored their pixels."""
    file.seek(0)
    with tifffile.TiffFile(file, name="image") as tiff:
        offsets = [page.offset for page in tiff.pages]
    stored = []
    for offset, page in zip(offsets, wanted, strict=True):
        written = dialect.read(file, offset)
        codes = written.keys() & (pages.STORAGE | pages.COLOURS - {pages.COLOUR_MAP})
        stored.append(replace(page, tags={code: written[code] for code in codes} | page.tags))
    return stored


def _layout(document: Document) -> Source:
    """Deflate-compressed pages for pictures from another format."""
    source = Source(ifd.Dialect("<", big=False))
    found = document.metadata
    tags = {code: tag for code, tag in ifd.from_exif(found.exif).items() if code in pages.EXIF}
    if found.text and pages.DESCRIPTION not in tags:
        text = "\n".join(f"{key}: {value}" for key, value in found.text.items())
        tags[pages.DESCRIPTION] = ifd.Tag(2, text.encode() + b"\0")
    for code, kind, data in ((pages.XMP, 1, found.xmp), (pages.ICC, 7, found.icc)):
        if data:
            tags[code] = ifd.Tag(kind, data)
    for code, dpi in zip(
        (pages.X_RESOLUTION, pages.Y_RESOLUTION), found.dpi or (1, 1), strict=True
    ):
        tags[code] = ifd.Tag(5, struct.pack("<II", min(round(dpi * 100), 2**32 - 1), 100))
    tags[pages.RESOLUTION_UNIT] = ifd.Tag(3, struct.pack("<H", 2 if found.dpi else 1))
    for index, picture in enumerate(document.pictures):
        planes = picture.planes()
        shape = planes.shape[-3:] if planes.shape[-1] > 1 else planes.shape[-3:-1]
        for plane in range(planes.size // planes[(0,) * (planes.ndim - 3)].size):
            source.pages.append(Page(index, plane, shape, _coding(picture), dict(tags)))
        if planes.ndim > 3 and len(document.pictures) == 1:  # as tifffile names a stack's axes
            text = json.dumps({"shape": picture.pixels.shape, "axes": picture.axes})
            source.pages[0].tags[pages.DESCRIPTION] = ifd.Tag(2, text.encode() + b"\0")
    return source


def _coding(picture: Picture) -> dict[str, object]:
    samples = picture.planes().shape[-1]
    kind = picture.pixels.dtype.kind
    colours = 4 if picture.cmyk else 3 if samples in (3, 4) else 1
    alpha = 1 if picture.premultiplied else 2
    return {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[colours],
        "planarconfig": "contig" if samples > 1 else None,
        "extrasamples": [alpha * (n == picture.alpha) for n in range(colours, samples)] or None,
        "compression": "zlib",
        "predictor": kind in "ui" and picture.pixels.itemsize < 8,
    }
