"""What FFmpeg and PyAV leave undone in Matroska: finding damage, and setting the aspect ratio."""

import io
import re
import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import IO, NamedTuple

_SEGMENT, _CLUSTER, _CHECKSUM = 0x18538067, 0x1F43B675, 0xBF
_TO_THE_VIDEO = (_SEGMENT, 0x1654AE6B, 0xAE, 0xE0)  # and Tracks, TrackEntry and Video
_CROPS = (0x54AA, 0x54BB, 0x54CC, 0x54DD)
_IN_A_CLUSTER = {_CHECKSUM, 0xEC, 0xE7, 0x5854, 0xA7, 0xAB, 0xA3, 0xA0, 0xAF}
_BLOCK = 1 << 20  # bytes
_PADDING = "~gpudiff-room~"
_HEAD = 1 << 20  # bytes, among which the tracks are described
# The track's name, up to its video element, and in that the unit of its size: "unknown".
_TRACK = re.compile(
    rb"\x53\x6e[\x80-\xfe](?P<title>[^\x00-\x1f]*?)"
    + _PADDING.encode()
    + rb"(?P<between>.*?)\xe0(?P<size>[\x80-\xee])(?P<video>\xb0.*?)\x54\xb2\x81\x04",
    re.DOTALL,
)
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _AS_A_RATIO = (
    b"\x54\xb0",
    b"\x54\xba",
    b"\x54\xb2",
    3,
)


class _Element(NamedTuple):
    name: int
    start: int  # of its content
    end: int | None  # A recording that was streamed does not know.


class _Hole(Exception):
    pass


def _elements(file: IO[bytes], at: int, end: int) -> Iterator[_Element]:
    """Those of a span. After one of unknown size come those within it."""
    while at < end:
        file.seek(at)
        head = file.read(12).ljust(12, b"\0")
        width = 9 - head[0].bit_length()
        digits = 9 - head[min(width, 4)].bit_length()
        if width > 4 or digits > 8:
            raise _Hole(at)
        unknown = (1 << 7 * digits) - 1
        size = int.from_bytes(head[width : width + digits]) & unknown
        start = at + width + digits
        if size != unknown and start + size > end:
            raise _Hole(at)
        at = start if size == unknown else start + size
        yield _Element(int.from_bytes(head[:width]), start, None if size == unknown else at)


def find_damage(file: IO[bytes]) -> str | None:
    """What is wrong among the clusters, if anything. FFmpeg would skip to the next sound one."""
    size = file.seek(0, io.SEEK_END)
    try:
        segment = next((each for each in _elements(file, 0, size) if each.name == _SEGMENT), None)
        for each in _elements(file, segment.start, segment.end or size) if segment else ():
            if each.name == _CLUSTER and each.end and not _is_sound(file, each.start, each.end):
                return f"the frames at byte {each.start:,} failed their checksum"
    except _Hole as hole:
        return f"there is a hole at byte {hole.args[0]:,}"
    return None


def _is_sound(file: IO[bytes], start: int, end: int) -> bool:
    """Whether a cluster matches its checksum, if it has one."""
    checksum = None
    for each in _elements(file, start, end):
        if each.name not in _IN_A_CLUSTER or each.end is None:
            raise _Hole(each.start)
        checksum = each if each.name == _CHECKSUM and each.end == each.start + 4 else checksum
    if checksum is None:
        return True
    file.seek(checksum.start)
    stated = int.from_bytes(file.read(4), "little")
    found = 0
    for at in range(checksum.start + 4, end, _BLOCK):
        found = zlib.crc32(file.read(min(_BLOCK, end - at)), found)
    return found == stated


def is_cropped(file: IO[bytes]) -> bool:
    """Whether a file is Matroska, and has a track of which only a part is to be shown."""
    size = file.seek(0, io.SEEK_END)

    def within(start: int, end: int, path: tuple[int, ...]) -> Iterator[_Element]:
        for each in _elements(file, start, end):
            if each.name == _CLUSTER:
                return
            if not path:
                yield each
            elif each.name == path[0]:
                yield from within(each.start, each.end or end, path[1:])
                if each.end is None:
                    return

    def is_set(element: _Element) -> bool:
        file.seek(element.start)
        return any(file.read(min((element.end or element.start) - element.start, 8)))

    file.seek(0)
    if file.read(4) != b"\x1a\x45\xdf\xa3":
        return False
    try:
        return any(each.name in _CROPS and is_set(each) for each in within(0, size, _TO_THE_VIDEO))
    except _Hole:
        return False


def padded(title: str) -> str:
    """The title to write a track with. The aspect ratio later takes the place of its padding."""
    return title.encode(errors="replace")[:100].decode(errors="ignore") + _PADDING


def set_aspect(file: IO[bytes], ratio: Fraction) -> None:
    """In a finished file that has no checksums."""
    file.seek(0)
    if not (track := _TRACK.search(file.read(_HEAD))):
        return
    shape = _element(_DISPLAY_WIDTH, ratio.numerator.to_bytes(4))
    shape += _element(_DISPLAY_HEIGHT, ratio.denominator.to_bytes(4))
    size = bytes([track["size"][0] + len(shape)])
    video = b"\xe0" + size + track["video"] + shape + _element(_DISPLAY_UNIT, bytes([_AS_A_RATIO]))
    file.seek(track.start())
    file.write(_element(b"\x53\x6e", track["title"]) + track["between"] + video)


def _element(name: bytes, data: bytes) -> bytes:
    return name + bytes([0x80 | len(data)]) + data
