"""WebP. A lossless source stays lossless."""

import io
import struct
from pathlib import Path
from typing import IO

from PIL.WebPImagePlugin import WebPImageFile

from . import pillow, xmp
from .document import Document, SizeCheck
from .limits import check_frames

_QUALITY = 95


def read(path: Path, admit: SizeCheck) -> Document:
    """Read each frame as it is displayed."""
    data = path.read_bytes()
    if data[12:16] == b"VP8X":  # libwebp allocates the canvas on opening.
        width, height = (int.from_bytes(data[at : at + 3], "little") + 1 for at in (24, 27))
        admit(width * height, 0)
    check_frames(data.count(b"ANMF"), len(data))
    image = WebPImageFile(io.BytesIO(data))
    found = pillow.metadata(image.info)
    return Document("webp", pillow.pictures(image, admit, len(data)), found, _is_lossy(data))


def _is_lossy(data: bytes) -> bool:
    at = 12
    while at + 8 <= len(data):
        name, length = struct.unpack_from("<4sI", data, at)
        if name == b"VP8 ":
            return True
        at += 8 + (16 if name == b"ANMF" else length + length % 2)  # A frame has chunks inside.
    return False


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write losslessly, unless the source was a lossy WebP or a quality is given."""
    image, frames = pillow.animation(document.pictures)
    lossy = quality is not None or document.native
    coding = {"quality": quality or _QUALITY} if lossy else {"lossless": True, "quality": 50}
    options = pillow.options(document.metadata) | frames | coding
    if document.history:
        options["xmp"] = xmp.with_history(document.metadata.xmp, document.history)
    image.save(file, "WEBP", exact=True, loop=document.metadata.plays, **options)
