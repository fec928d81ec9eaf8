"""HEIC, through the optional pillow-heif. libheif turns the pixels the right way up."""

from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from . import boxes, pillow
from .document import Document, FileError, Picture, SizeCheck, optional_library

_QUALITY = 80
_MODES = ("L", "LA", "RGB", "RGBA")


class _Source(NamedTuple):
    infos: list[dict[str, Any]]  # of each image
    video: bytes


def _motion_video(data: bytes) -> bytes:
    """A motion photo ends with a box that holds its video, which XMP finds from the file's end."""
    with suppress(FileError):
        if (last := boxes.split(data)[-1]).name == b"mpvd":
            return bytes(last)
    return b""


def _library() -> Any:
    return optional_library("pillow_heif", "HEIC", "heic")


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every top-level image, at its own depth."""
    data = path.read_bytes()
    images = _library().open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    pixels = sum(image.size[0] * image.size[1] for image in images)
    admit(pixels, 8 * pixels)
    document = Document("heic", [], native=_Source([], _motion_video(data)))
    document.own_parts += ["motion video"] if document.native.video else []
    for image in images:
        _library().set_orientation(image.info)
        bits = image.info["bit_depth"]
        premultiplied = image.premultiplied_alpha
        white = 2**bits - 1 if bits > 8 else None
        document.pictures.append(
            Picture.flat(np.array(image), white=white, premultiplied=premultiplied)
        )
        document.native.infos.append(image.info)
        if image.info.get("depth_images") or image.info.get("aux"):
            document.notes = [
                "Its depth map or gain map is not kept, since pillow-heif writes none."
            ]
    document.metadata = pillow.metadata(images.info)
    return document


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write with the source's chroma subsampling, or 4:2:0, which all viewers show."""
    images = _library().HeifFile()
    bits = 8
    for index, picture in enumerate(document.pictures):
        pixels = picture.pixels
        mode = _MODES[picture.planes().shape[-1] - 1]
        mode = mode.replace("A", "a") if picture.premultiplied else mode
        if picture.white:
            bits = picture.white.bit_length()
            pixels = pixels << 16 - bits
            mode = mode + ";16"
        image = images.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        info = (
            document.native.infos[index] if document.native else pillow.options(document.metadata)
        )
        image.info.update(
            {name: info[name] for name in info if name not in ("thumbnails", "bit_depth")}
        )
    _library().options.SAVE_HDR_TO_12_BIT = bits > 10
    speed = {"preset": "superfast"}  # The default takes half a minute for a photograph.
    images.save(file, quality=quality or _QUALITY, enc_params=speed)
    file.write(document.native.video if document.native else b"")
