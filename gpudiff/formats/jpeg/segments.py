"""A JPEG's segments, and telling whether they hold the whole picture.

Decoders paint over missing data without a word, so damage has to be looked for.
"""

import re

import simplejpeg

from .. import provenance, xmp
from ..document import FileError

SCAN, _END, _COMMENT = 0xDA, 0xD9, 0xFE
_APP1, _XMP, _MOST_DATA = 0xE1, b"http://ns.adobe.com/xap/1.0/\0", 65533
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_COSINE_FRAMES = {0xC0, 0xC1, 0xC2, 0xC9, 0xCA}
_HUFFMAN_FRAMES, _PROGRESSIVE = (0xC0, 0xC1, 0xC2), 0xC2
_MARKER = re.compile(rb"\xff[^\x00\x01\xff\xd0-\xd8]")
_MOST_SEGMENTS, _MOST_SCANS = 20_000, 500  # A decoder passes over the whole image for each scan.
_MOST_SPARE = 256  # bytes after a scan's data, which some cameras leave
_ADVICE = "Copy it again from its source."


def split(data: bytes) -> tuple[list[bytes], int | None]:
    """The segments, each scan with its data, and where the image ends, if it has an end marker."""
    segments: list[bytes] = []
    marker = _MARKER.search(data, 2)
    while marker and data[marker.start() + 1] != _END:
        start = marker.start()
        end = start + 2 + max(int.from_bytes(data[start + 2 : start + 4], "big"), 2)
        marker = _MARKER.search(data, end)
        if data[start + 1] == SCAN:
            end = marker.start() if marker else len(data)
        segments.append(data[start:end])
        if len(segments) > _MOST_SEGMENTS:
            raise FileError(
                f"It is damaged: the JPEG has over {_MOST_SEGMENTS:,} segments. {_ADVICE}"
            )
    return segments, marker.end() if marker else None


def is_metadata(segment: bytes) -> bool:
    """Adobe's segment is not: it says how the colours are coded."""
    return segment[1] == _COMMENT or (
        segment[1] >> 4 == 0xE and not segment.startswith(b"Adobe", 4)
    )


def with_history(metadata: list[bytes], history: str) -> list[bytes]:
    """In the comment. Most programs show only one, so if the user has written that, in the XMP."""
    if not history:
        return metadata
    comments = [each for each in metadata if each[1] == _COMMENT]
    earlier = b"\n".join(each[4:] for each in comments).decode("latin-1")
    if provenance.is_ours(earlier):
        text = provenance.extended(earlier, history).encode("latin-1")[-_MOST_DATA:]
        return [*(each for each in metadata if each[1] != _COMMENT), _segment(_COMMENT, text)]
    at = next((n for n, each in enumerate(metadata) if each.startswith(_XMP, 4)), None)
    old = None if at is None else metadata[at][4 + len(_XMP) :]
    packet = xmp.with_history(old, history)
    if packet == old or len(_XMP + packet) > _MOST_DATA:
        return [*metadata, _segment(_COMMENT, history.encode())]
    if at is None:  # It follows JFIF and EXIF.
        at = next(n for n, each in enumerate(metadata) if each[1] > _APP1)
        return [*metadata[:at], _segment(_APP1, _XMP + packet), *metadata[at:]]
    return [*metadata[:at], _segment(_APP1, _XMP + packet), *metadata[at + 1 :]]


def _segment(marker: int, data: bytes) -> bytes:
    return bytes([0xFF, marker]) + (len(data) + 2).to_bytes(2) + data


def frame_of(segments: list[bytes]) -> bytes | None:
    """The segment that gives the picture's size and how it is coded."""
    return next((each for each in segments if each[1] in FRAMES), None)


def check_scans(segments: list[bytes], pixels: int) -> None:
    """Raise a FileError unless there are enough of them, and of a kind that can be decoded."""
    # simplejpeg would overrun its buffer on any other kind, which cannot be decoded smaller.
    if not {each[1] for each in segments} & FRAMES <= _COSINE_FRAMES:
        raise FileError("It is a hierarchical or other rare kind of JPEG. Convert it to PNG first.")
    frame = next((s for s in segments if s[1] in _HUFFMAN_FRAMES), None)
    scans = [segment for segment in segments if segment[1] == SCAN]
    if len(scans) > _MOST_SCANS:
        raise FileError(f"It is damaged: the JPEG has {len(scans):,} scans. {_ADVICE}")
    # Each block of 64 pixels takes at least one bit.
    if frame and (pixels > 512 * sum(map(len, scans)) or not _covers(frame, scans)):
        raise FileError(
            f"It is truncated or damaged: it has too little data for its {pixels:,} "
            f"pixels. {_ADVICE}"
        )


def check_coded_data(segments: list[bytes], *, ended: bool) -> None:
    """Raise a FileError if part of the picture is missing or garbled. `check_scans` comes first."""
    scans = [segment for segment in segments if segment[1] == SCAN]
    coded = b"".join(segment for segment in segments if not is_metadata(segment))
    complaint = _complaint(coded if ended else coded.rstrip(b"\0"))
    if spare := re.search(r"(\d+) extraneous bytes", complaint):
        unpadded = coded.rstrip(b"\xff").rstrip(b"\0")
        if len(coded) - len(unpadded) >= int(spare[1]):  # The zeros may be padding, or lost data.
            complaint = _complaint(unpadded + bytes(2))
            spare = re.search(r"(\d+) extraneous bytes", complaint)
        if (
            spare
            and int(spare[1]) <= _MOST_SPARE
            and not any(bytes(128) in s.rstrip(b"\0") for s in scans)
        ):
            complaint = ""
    if complaint:
        raise FileError(f"It is truncated or damaged ({complaint}). {_ADVICE}")


def _covers(frame: bytes, scans: list[bytes]) -> bool:
    """Whether each component has a scan, and in a progressive file each of its bits."""
    wanted = {(component, k) for component in frame[10 : 10 + 3 * frame[9] : 3] for k in range(64)}
    for scan in scans:
        after = 5 + 2 * scan[4]
        first, last, bits = scan[after : after + 3] if frame[1] == _PROGRESSIVE else (0, 63, 0)
        if bits % 16 == 0:
            wanted -= {(c, k) for c in scan[5:after:2] for k in range(first, last + 1)}
    return not wanted


def _complaint(coded: bytes) -> str:
    """What libjpeg finds wrong with the coded data. Decoding at an eighth of the size is enough."""
    try:
        simplejpeg.decode_jpeg(
            b"\xff\xd8" + coded + b"\xff\xd9", "GRAY", min_height=1, min_width=1, strict=True
        )
    except ValueError as error:
        # Its other errors are about unusual layouts, which Pillow may still read.
        return str(error) if re.search("Corrupt|Premature|Inconsistent", str(error)) else ""
    return ""
