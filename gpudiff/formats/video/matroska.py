"""Giving a Matroska track its aspect ratio, which PyAV has no way to set.

The track is written with padding after its title. The ratio's elements then take that room.
"""

import re
from fractions import Fraction
from typing import IO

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


def padded(title: str) -> str:
    """The title to write the track with."""
    return title.encode(errors="replace")[:100].decode(errors="ignore") + _PADDING


def set_aspect(file: IO[bytes], ratio: Fraction) -> bool:
    """In a finished file that has no checksums. Returns whether the track was as expected."""
    file.seek(0)
    if not (track := _TRACK.search(file.read(_HEAD))):
        return False
    shape = _element(_DISPLAY_WIDTH, ratio.numerator.to_bytes(4))
    shape += _element(_DISPLAY_HEIGHT, ratio.denominator.to_bytes(4))
    size = bytes([track["size"][0] + len(shape)])
    video = b"\xe0" + size + track["video"] + shape + _element(_DISPLAY_UNIT, bytes([_AS_A_RATIO]))
    file.seek(track.start())
    file.write(_element(b"\x53\x6e", track["title"]) + track["between"] + video)
    return True


def _element(name: bytes, data: bytes) -> bytes:
    return name + bytes([0x80 | len(data)]) + data
