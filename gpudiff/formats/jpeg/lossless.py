"""Lossless JPEG (ITU-T T.81, Annex H), in a file of its own or in the tiles of a DNG."""

import re
from collections.abc import Iterator

import imagecodecs
import numpy as np

from ..document import FileError
from .segments import FRAMES, SCAN, split

FRAME = 0xC3
_TABLES, _RESTART_INTERVAL = 0xC4, 0xDD
_HOLE = bytes(64)
_MOST_SPARE = 8  # bytes after a scan's last value
_DAMAGED = "It is damaged: {} in its JPEG data. Copy it again from its source."


def encode(pixels: np.ndarray, bits: int, colours: str = "UNKNOWN") -> bytes:
    """Each value is predicted from the one on its left."""
    spaces = {"colorspace": colours, "outcolorspace": colours}
    return imagecodecs.jpeg8_encode(
        pixels, lossless=True, predictor=1, bitspersample=bits, **spaces
    )


def check(data: bytes) -> None:
    """Raise a FileError if part of the data is lost. The decoders would make up the rest."""
    segments, end = split(data)
    frame = next((each for each in segments if each[1] == FRAME), None)
    if not _has_a_sound_header(segments):
        raise FileError(_DAMAGED.format("a header or a table is garbled"))
    scans = [n for n, each in enumerate(segments) if each[1] == SCAN]
    if frame is None or len(scans) != 1:
        return
    if scans[0] != len(segments) - 1 or (end is not None and data[end:].count(b"\xff\0") > 1):
        raise FileError(_DAMAGED.format("there are stray bytes"))
    scan = segments[-1]
    count = scan[4]
    plain = scan[5 + 2 * count] == 1 and not any(s[1] == _RESTART_INTERVAL for s in segments)
    coded = scan[8 + 2 * count :]
    # A clipped highlight is a run of zeros too, so they alone do not tell a hole.
    if not (plain and _HOLE in coded):
        return
    if _zeros_leave_the_range(segments, frame) or not _has_its_length(data, segments, frame, coded):
        raise FileError(_DAMAGED.format("there is a hole"))


def _has_a_sound_header(segments: list[bytes]) -> bool:
    """What libjpeg refuses, imagecodecs gives to a second decoder, which crashes on bad tables."""
    tables = list(_tables(segments))
    frames = [each for each in segments if each[1] in FRAMES]
    possible = (
        0 < len(lengths) == len(sizes) and np.sum(0.5**lengths) <= 1 for _, lengths, sizes in tables
    )
    if len(frames) != 1 or not all(possible):
        return False
    if frames[0][1] != FRAME:
        return True
    defined = {number for number, _, sizes in tables if max(sizes) <= 16}
    scans = [each for each in segments if each[1] == SCAN and len(each) > 4]
    used = [selector >> 4 for scan in scans for selector in scan[6 : 6 + 2 * scan[4] : 2]]
    return frames[0][9:10] == bytes([len(used) % 256]) and defined >= {*used} > set()


def _zeros_leave_the_range(segments: list[bytes], frame: bytes) -> bool:
    """Zeros repeat a table's first code, as a step down. Large steps soon use up any range."""
    scan = segments[-1]
    lengths = _code_lengths(segments)[[scan[6 + 2 * c] >> 4 & 3 for c in range(scan[4])]]
    first = np.where(lengths > 0, lengths, 99).argmin(1)  # Of equals, this is the least step.
    steps = 8 * len(_HOLE) // max((lengths[range(len(first)), first] + first).sum(), 1) - 1
    return bool((steps * (2**first - 1)).max(initial=0) >= 2 ** int(frame[4]))


def _has_its_length(data: bytes, segments: list[bytes], frame: bytes, coded: bytes) -> bool:
    """Whether the values that a scan decodes to would take as many bytes as it has."""
    scan = segments[-1]
    count = scan[4]
    try:
        values = imagecodecs.jpeg8_decode(data, colorspace="UNKNOWN", outcolorspace="UNKNOWN")
    except imagecodecs.Jpeg8Error:
        return True  # It has a layout that this decoder lacks.
    if values.size != int.from_bytes(frame[5:7]) * int.from_bytes(frame[7:9]) * count:
        return True
    shift = scan[7 + 2 * count] % 16
    values = values.reshape(len(values), -1, count).astype(np.int32) >> shift
    predicted = np.roll(values, 1, 1)
    predicted[1:, 0] = values[:-1, 0]
    predicted[0, 0] = 1 << max(frame[4] - shift - 1, 0)
    sizes = np.frexp(np.abs((values - predicted + 2**15) % 2**16 - 2**15))[1]
    lengths = _code_lengths(segments)
    bits = sum(
        int((lengths[scan[6 + 2 * c] >> 4 & 3] + np.arange(17) % 16)[sizes[..., c]].sum())
        for c in range(count)
    )
    stored = re.sub(rb"\xff\0", b"\xff", coded)
    return bits // 8 <= len(stored) and len(stored.rstrip(b"\0\xff")) <= bits // 8 + _MOST_SPARE


def _code_lengths(segments: list[bytes]) -> np.ndarray:
    """(tables, sizes): the length of the Huffman code for each size of difference."""
    found = np.zeros((4, 17), int)
    for number, lengths, sizes in _tables(segments):
        found[number & 3, np.minimum(list(sizes), 16)] = lengths
    return found


def _tables(segments: list[bytes]) -> Iterator[tuple[int, np.ndarray, bytes]]:
    """Each Huffman table's number, the lengths of its codes, and what they stand for."""
    for segment in (each for each in segments if each[1] == _TABLES):
        rest = segment[4:]
        while len(rest) > 17:
            lengths = np.repeat(np.arange(1, 17), list(rest[1:17]))
            yield rest[0], lengths, rest[17 : 17 + len(lengths)]
            rest = rest[17 + len(lengths) :]
