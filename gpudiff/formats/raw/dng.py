"""Reading a DNG by its own tags. LibRaw would shift an odd margin, and drop the opcodes."""

from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from .. import ifd
from ..document import FileError, SizeCheck
from ..tiff import checking, pages
from . import tags
from .exif import maker_note_offset
from .tags import Negative, SubImage, Tiles

_PREVIEW, _ENHANCED = 1, 16  # bits of a sub-image's type. Both kinds show the noisy picture.
_OF_A_PREVIEW = {*pages.COLOURS, tags.SUBFILE_TYPE}


def read(path: Path, admit: SizeCheck, notes: list[str]) -> Negative:
    """The sensor's values after their linearisation, and all tags."""
    with path.open("rb") as file:
        checking.check_chain(file, path.stat().st_size)
        file.seek(0)
        with tifffile.TiffFile(file, name="image") as tiff:
            every = [page.aspage() for page, _ in checking.tree(tiff)]
            page = _sensors_page(every)
            _check_whole(page, path.stat().st_size)
            if not page.size:
                raise FileError(
                    "It is damaged: its raw image has no pixels. Copy it again from its source."
                )
            admit(page.size // page.samplesperpixel, 4 * page.size)
            dialect = ifd.Dialect(tiff.byteorder, tiff.is_bigtiff)
            first, own = (dialect.read(file, each.offset) for each in (every[0], page))
            main = _without(first, pages.STORAGE | _OF_A_PREVIEW | tags.OF_THE_SENSOR)
            is_first = page.offset == every[0].offset
            kept = {code: tag for code, tag in own.items() if code in tags.OF_THE_SENSOR}
            sensor = kept if is_first else _without(own, pages.STORAGE)
            if tags.NOISE_PROFILE in first:
                sensor.setdefault(tags.NOISE_PROFILE, first[tags.NOISE_PROFILE])
            checking.check_jpeg_tiles(file, page)
            stored = page.asarray()
            stored = np.moveaxis(stored, 0, -1) if page.axes[0] == "S" else np.atleast_3d(stored)
            negative = Negative(stored, main, sensor, dialect.order, maker_note_offset(file, main))
            negative.lossy = page.compression == tags.LOSSY_JPEG
            negative.source_tiles = _lossless_tiles(page)
            others = [each for each in every[1:] if each.offset != page.offset]
            negative.sub_images = _sub_images(file, dialect, others, notes)
    if stored.dtype.kind == "u":
        if (largest := int(stored.max())) >> page.bitspersample:
            raise FileError(
                f"It is damaged: it has a value of {largest:,}, which its {page.bitspersample} "
                "bits cannot hold. Copy it again from its source."
            )
        white = ifd.tag_of(ifd.LONG, [2**page.bitspersample - 1] * stored.shape[2])
        sensor.setdefault(tags.WHITE, white)
    if tags.EXTRA_PROFILES in main:
        notes.append("Its extra colour profiles are not kept. The main one is.")
    negative.stored = _linear(negative)
    return negative


def _sensors_page(every: list[Any]) -> Any:
    for page in every:
        if page.subfiletype == 0 and page.photometric in (tags.MOSAIC, tags.LINEAR):
            return page
    raise FileError("It is named as a DNG, but holds no raw image. Copy it again from its source.")


def _lossless_tiles(page: Any) -> Tiles:
    if page.compression != tags.LOSSLESS_JPEG:
        return {}
    sides = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    places = tags.tile_places((page.imagelength, page.imagewidth), *sides)
    return dict(zip(page.dataoffsets, places, strict=False))


def _check_whole(page: Any, size: int) -> None:
    checking.check_segments(page)
    ends = np.add(page.dataoffsets, page.databytecounts)
    if ends.max() > size or not min(page.databytecounts):
        raise FileError(
            f"It is truncated: it has {size:,} of {ends.max():,} bytes. "
            "Copy it again from its source."
        )


def _without(directory: ifd.Directory, codes: set[int]) -> ifd.Directory:
    return {code: tag for code, tag in directory.items() if code not in codes}


def _sub_images(
    file: IO[bytes], dialect: ifd.Dialect, others: list[Any], notes: list[str]
) -> list[SubImage]:
    found = []
    for page in others:
        if page.subfiletype & _ENHANCED:
            notes.append("Its enhanced copy is dropped, since an editor would show that instead.")
        elif not page.subfiletype & _PREVIEW:
            _check_whole(page, page.parent.filehandle.size)
            parts = []
            for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
                file.seek(offset)
                parts.append(file.read(count))
            own = _without(dialect.read(file, page.offset), {ifd.SUB_IMAGES})
            found.append(SubImage(own, parts))
    return found


def _linear(negative: Negative) -> np.ndarray:
    """In proportion to light, and with interleaved rows or columns put in their places."""
    stored = negative.stored
    for axis, code in enumerate((tags.ROW_INTERLEAVE, tags.COLUMN_INTERLEAVE)):
        if (fields := int(negative.values(code, 1)[0])) > 1:
            places = np.argsort(np.arange(stored.shape[axis]) % fields, kind="stable")
            stored = stored.take(np.argsort(places), axis)
    if len(table := negative.values(tags.LINEARISATION)) and not negative.lossy:
        del negative.sensor[tags.LINEARISATION]
        return table.astype(np.uint16).take(stored, mode="clip")
    # Programs read values of over 16 bits only as floats.
    return stored.astype(np.float32) if stored.dtype.kind == "u" and stored.itemsize > 2 else stored
