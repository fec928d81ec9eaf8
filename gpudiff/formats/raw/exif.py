"""Finding the EXIF of a camera's own raw format, which LibRaw reads and does not hand on."""

import io
import re
from typing import IO, NamedTuple

from .. import ifd
from ..tiff import pages
from . import tags

_HEAD = 1 << 22  # bytes at a file's start, among which cameras put their metadata
_GPS = 34853
_TIFF = re.compile(rb"II(?:\*\0|RO|RS|U\0)|MM(?:\0\*|OR)")  # with Olympus's and Panasonic's
_IN_A_PREVIEW = re.compile(rb"\xff\xe1..Exif\0\0(?=II\*|MM\0)", re.DOTALL)
_IN_MINOLTAS = re.compile(rb"\0MRM.{4,400}?\0TTW....", re.DOTALL)
_KEPT = pages.EXIF | {pages.XMP, 18246}  # and the rating


class Exif(NamedTuple):
    """The tags, and what their maker note's own offsets rest on."""

    main: ifd.Directory
    byte_order: str = "<"
    maker_note_offset: int | None = None


def find(file: IO[bytes]) -> Exif:
    """That of the file's own directory, of Canon's boxes, or of the JPEG that the file holds."""
    head = file.read(_HEAD)
    if head[4:12] == b"ftypcrx ":
        return _from_boxes(head)
    found = [_from_tiff(file)] if _TIFF.match(head) else []
    for pattern in _IN_MINOLTAS, _IN_A_PREVIEW:
        if match := pattern.search(head):
            found.append(_from_tiff(io.BytesIO(head[match.end() :])))
    return max(found, key=lambda each: each.maker_note_offset is not None, default=Exif({}))


def maker_note_offset(file: IO[bytes], main: ifd.Directory) -> int | None:
    """Where the maker note lies, if there is one near the start."""
    exif = main.get(tags.EXIF)
    note = exif.get(tags.MAKER_NOTE) if isinstance(exif, dict) else None
    if not isinstance(note, ifd.Tag):
        return None
    file.seek(0)
    offset = file.read(_HEAD).find(note.data)
    return offset if offset >= 8 else None


def _directory(file: IO[bytes]) -> tuple[ifd.Directory, str]:
    file.seek(0)
    dialect = ifd.Dialect("<" if file.read(2) == b"II" else ">", big=False)
    return dialect.read(file, dialect.first(file)), dialect.order


def _from_tiff(file: IO[bytes]) -> Exif:
    directory, order = _directory(file)
    main = {code: tag for code, tag in directory.items() if code in _KEPT}
    return Exif(main, order, maker_note_offset(file, main))


def _from_boxes(head: bytes) -> Exif:
    """A CR3 has four small TIFF files: the main directory, EXIF, the maker note, and GPS."""
    boxes: dict[int, bytes] = {}
    for match in re.finditer(rb"(....)CMT([1-4])(?=II\*\0)", head, re.DOTALL):
        end = match.start() + int.from_bytes(match[1])
        boxes.setdefault(int(match[2]), head[match.end() : end])
    if 1 not in boxes:
        return Exif({})
    main = _from_tiff(io.BytesIO(boxes[1])).main
    exif, gps = (_directory(io.BytesIO(boxes[n]))[0] if n in boxes else {} for n in (2, 4))
    offset = None
    if 3 in boxes:
        offset = int.from_bytes(boxes[3][4:8], "little")
        exif[tags.MAKER_NOTE] = ifd.Tag(ifd.UNDEFINED, boxes[3][offset:])
    found: ifd.Directory = {code: each for code, each in ((tags.EXIF, exif), (_GPS, gps)) if each}
    return Exif(main | found, "<", offset)
