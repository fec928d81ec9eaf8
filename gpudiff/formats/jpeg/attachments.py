"""What phones put after the main picture: a gain map, a depth map, a second view or a video.

XMP and makers' own lists find those from the end of the file, so they stay right. The index of the
Multi-Picture Format (CIPA DC-007) counts from its own place, and must be corrected.
"""

import io
import struct
from typing import NamedTuple

from .. import ifd

_NAME, _HEADER = b"MPF\0", 8  # Its offsets count from so far into its segment.
_ENTRIES, _ENTRY = 0xB002, struct.Struct("<IIIHH")  # kind, size, offset and two dependants
_VIEWS = 0x02  # the class of a panorama's parts, a stereo pair and other angles


class Attachments(NamedTuple):
    """The bytes after the main picture, and how far they started from the index."""

    data: bytes = b""
    distance: int = 0


def is_index(segment: bytes) -> bool:
    """Whether a segment is that of the Multi-Picture Format."""
    return segment[1] == 0xE2 and segment.startswith(_NAME, 4)


def find(data: bytes, segments: list[bytes], end: int) -> Attachments:
    """Those of a file whose main picture has these segments, and ends there."""
    if not data[end:].strip(b"\0\xff"):
        return Attachments()
    index = next(filter(is_index, segments), None)
    return Attachments(data[end:], end - data.index(index) - _HEADER if index else 0)


def describe(attachments: Attachments) -> str:
    """What they are, for a note."""
    pictures = attachments.distance or attachments.data.lstrip(b"\0").startswith(b"\xff\xd8")
    return "gain map or other extra pictures" if pictures else "attached data, such as a video"


def has_other_views(segments: list[bytes]) -> bool:
    """Whether the index lists pictures that are as much the photograph as the first."""
    entries = (entry for index in filter(is_index, segments) for entry in _entries(index)[1][1:])
    return any(kind >> 16 & 0xFF == _VIEWS for kind, *_ in entries)


def joined(segments: list[bytes], attachments: Attachments) -> list[bytes]:
    """The parts of a whole file, from the segments of its main picture."""
    at = next((n for n, segment in enumerate(segments) if is_index(segment)), None)
    others = [each for n, each in enumerate(segments) if not is_index(each) or n == at]
    if at is not None and not attachments.data:
        del others[at]
    elif at is not None:
        size = sum(map(len, others)) + 4
        distance = size - 2 - sum(map(len, others[:at])) - _HEADER
        others[at] = _moved(others[at], size, distance - attachments.distance)
    return [b"\xff\xd8", *others, b"\xff\xd9", attachments.data]


def _entries(index: bytes) -> tuple[bytes, list[tuple[int, ...]]]:
    """The list of pictures: as it is stored, and as numbers."""
    block = index[_HEADER:]
    if len(block) < 8:
        return b"", []
    dialect = ifd.Dialect("<" if block.startswith(b"II") else ">", big=False)
    tag = dialect.read(file := io.BytesIO(block), dialect.first(file)).get(_ENTRIES)
    if not isinstance(tag, ifd.Tag) or tag.type != ifd.UNDEFINED or len(tag.data) % _ENTRY.size:
        return b"", []
    return tag.data, list(struct.iter_unpack(dialect.order + _ENTRY.format[1:], tag.data))


def _moved(index: bytes, size: int, shift: int) -> bytes:
    stored, entries = _entries(index)
    layout = ("<" if index.startswith(b"II", _HEADER) else ">") + _ENTRY.format[1:]
    moved = (
        struct.pack(layout, kind, own if at else size, at and (at + shift) % 2**32, *dependants)
        for kind, own, at, *dependants in entries
    )
    return index[:_HEADER] + index[_HEADER:].replace(stored, b"".join(moved), 1)
