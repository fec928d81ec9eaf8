"""GIF. Frames are written whole and one by one, since Pillow merges those that are alike."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import GifImagePlugin, Image

from . import pillow
from .document import Document, FileError, Picture, SizeCheck
from .limits import check_frames

_KEEP, _CLEAR = 1, 2  # what happens to a frame once it has been shown
_LOOP, _XMP = b"!\xff\x0bNETSCAPE2.0", b"!\xff\x0bXMP DataXMP"


def read(path: Path, admit: SizeCheck) -> Document:
    """Read each frame as it is displayed."""
    data = path.read_bytes()
    admit(int(np.prod(struct.unpack_from("<HH", data, 6), dtype=np.int64)), 0)
    extensions = [block for block in _extensions(data, admit) if not block.startswith(_LOOP)]
    image = GifImagePlugin.GifImageFile(io.BytesIO(data))
    found = pillow.metadata(image.info)
    found.plays = image.info["loop"] and image.info["loop"] + 1 if "loop" in image.info else 1
    for block in extensions:
        if block.startswith(_XMP):
            found.xmp = block[len(_XMP) : -258]  # It is stored bare, before a fixed trailer.
    return Document("gif", pillow.pictures(image, admit, len(data)), found, extensions)


def _extensions(data: bytes, admit: SizeCheck) -> Iterator[bytes]:
    """The comment and application blocks. This also checks the frames' number and sizes."""

    def table(flags: int) -> int:
        return 6 << (flags & 7) if flags & 0x80 else 0

    at = 13 + table(data[10])
    frames = 0
    try:
        while data[at : at + 1] in (b"!", b","):
            start = at
            frames = frames + (data[at] == ord(","))
            check_frames(frames, len(data))
            if data[at] == ord(","):  # A frame that reaches past the canvas enlarges it.
                left, top, width, height = struct.unpack_from("<4H", data, at + 1)
                admit(frames * (left + width) * (top + height), 0)
            at += 2 if data[at] == ord("!") else 11 + table(data[at + 9])
            while data[at]:
                at += 1 + data[at]
            at += 1
            if data.startswith((b"!\xfe", b"!\xff"), start):
                yield data[start:at]
    except (IndexError, struct.error):
        at = len(data)
    if at >= len(data):
        raise FileError("It is truncated: the GIF has no end. Copy it again from its source.")


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write each frame with the 256 colours that suit it best."""
    found = document.metadata
    size = document.pictures[0].pixels.shape[1::-1]
    file.write(b"GIF89a" + struct.pack("<HHBxx", *size, 0xF0) + bytes(6))
    if found.plays != 1:
        file.write(_LOOP + struct.pack("<BBHx", 3, 1, max(found.plays - 1, 0)))
    if document.native is not None:
        file.writelines(document.native)
    elif comment := found.text.get("Comment", "").encode():
        parts = [comment[at : at + 255] for at in range(0, len(comment), 255)]
        file.write(b"!\xfe" + b"".join(bytes([len(part)]) + part for part in parts) + b"\0")
    for picture in document.pictures:
        frame = _indexed(picture)
        clear = picture.alpha is not None
        options: dict[str, Any] = {"disposal": _KEEP}
        if clear:
            options = {"transparency": 255, "disposal": _CLEAR}
        duration = round(picture.duration or 0, -1)
        file.writelines(
            GifImagePlugin.getdata(frame, duration=duration, include_color_table=True, **options)
        )
    file.write(b";")


def _indexed(picture: Picture) -> Image.Image:
    """A palette image. With alpha, the last entry stands for transparent."""
    planes = picture.planes()
    room = 256 - (picture.alpha is not None)
    visible = np.ones(planes.shape[:2], bool)
    if picture.alpha is not None:
        visible = planes[..., picture.alpha] >= 128
    colours = np.broadcast_to(planes[..., : picture.alpha], (*visible.shape, 3))[visible]
    indices = np.full(visible.shape, 255, np.uint8)
    palette = []
    if len(colours):
        # Median cut keeps every colour, if there is room for them all.
        reduced = Image.fromarray(colours[None]).quantize(room, Image.Quantize.MEDIANCUT)
        indices[visible] = np.asarray(reduced)[0]
        palette = reduced.getpalette() or []
    frame = Image.fromarray(indices)
    frame.putpalette((palette + [0] * 768)[:768])
    return frame
