"""Whether a container says to show only part of each frame. PyAV does not tell."""

import io
import re
import struct
from typing import IO

from . import matroska

_CLEAN_APERTURE = re.compile(rb"\0\0\0\x28clap(.{16})", re.DOTALL)
_HEAD = 1 << 22  # bytes of a movie's header, among which its first tracks are described


def is_cropped(file: IO[bytes], width: int, height: int) -> bool:
    """By QuickTime's clean aperture, or Matroska's PixelCrop."""
    if matroska.is_cropped(file):
        return True
    if not (found := _CLEAN_APERTURE.search(_movie_header(file))):
        return False
    across, per_column, down, per_row = struct.unpack(">4i", found[1])
    return across != width * per_column or down != height * per_row


def _movie_header(file: IO[bytes]) -> bytes:
    end = file.seek(0, io.SEEK_END)
    at = 0
    while at + 16 <= end:
        file.seek(at)
        size, name, long_size = struct.unpack(">I4sQ", file.read(16))
        size = long_size if size == 1 else size
        if size < 8:
            break
        if name == b"moov":
            return file.read(min(size, _HEAD))
        at += size
    return b""
