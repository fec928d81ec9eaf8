"""What the formats that go through Pillow share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image

from .document import Metadata, Picture, SizeCheck
from .limits import check_frames

EXIF_PREFIX = b"Exif\0\0"


def pictures(image: Image.Image, admit: SizeCheck, file_size: int) -> list[Picture]:
    """Every frame as it is displayed, in 8 bits. Frames have alpha if any of them needs it."""
    count = getattr(image, "n_frames", 1)
    indexed = image.mode in ("P", "PA") or image.format == "GIF"
    check_frames(count, file_size)
    admit(image.width * image.height * count, image.width * image.height * count * 4)
    frames = list(_frames(image, count))
    samples = [np.atleast_3d(pixels).shape[2] for pixels, _ in frames]
    if len(set(samples)) > 1:
        mode = "RGB" if set(samples) == {1, 3} else "RGBA"
        frames = [(np.array(Image.fromarray(pixels).convert(mode)), ms) for pixels, ms in frames]
    if (
        indexed
        and not image.info.get("icc_profile")
        and all(is_grey(pixels) for pixels, _ in frames)
    ):
        frames = [(as_grey(pixels), ms) for pixels, ms in frames]
    return [Picture.flat(pixels, duration=ms) for pixels, ms in frames]


def is_grey(colours: np.ndarray) -> bool:
    """Whether looked-up colours, with or without alpha, are all grey."""
    return (
        colours.ndim == 3
        and colours.shape[2] >= 3
        and bool((colours[..., 1:3] == colours[..., :1]).all())
    )


def as_grey(colours: np.ndarray) -> np.ndarray:
    """Those colours as one channel, and their alpha."""
    return np.ascontiguousarray(colours[..., ::3] if colours.shape[2] == 4 else colours[..., 0])


def _frames(image: Image.Image, count: int) -> Iterator[tuple[np.ndarray, float | None]]:
    for index in range(count):
        image.seek(index)
        image.load()
        mode = image.mode
        if mode in ("P", "PA") or "transparency" in image.info:
            mode = "RGBA" if image.has_transparency_data else "RGB"
        duration = image.info.get("duration") if count > 1 else None
        yield np.array(image if mode == image.mode else image.convert(mode)), duration


def metadata(info: dict[Any, Any]) -> Metadata:
    """The metadata in an image's `info`."""
    xmp = info.get("xmp")
    comment = info.get("comment")
    dpi = info.get("dpi")
    return Metadata(
        exif=(info.get("exif") or b"").removeprefix(EXIF_PREFIX) or None,
        xmp=(xmp.encode() if isinstance(xmp, str) else xmp) or None,
        icc=info.get("icc_profile") or None,
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        text={"Comment": decoded(comment)} if isinstance(comment, bytes) else {},
        plays=info.get("loop", 1),
    )


def decoded(text: bytes) -> str:
    """Text of no stated encoding."""
    try:
        return text.decode().rstrip("\0")
    except UnicodeDecodeError:
        return text.decode("latin-1").rstrip("\0")


def options(found: Metadata) -> dict[str, Any]:
    """The metadata as arguments of `Image.save`."""
    exif = found.exif and EXIF_PREFIX + found.exif
    given = {"exif": exif, "xmp": found.xmp, "icc_profile": found.icc, "dpi": found.dpi}
    return {name: value for name, value in given.items() if value}


def animation(frames: list[Picture]) -> tuple[Image.Image, dict[str, Any]]:
    """The first frame, and the arguments of `Image.save` that add the others."""
    first, *others = (Image.fromarray(frame.pixels) for frame in frames)
    durations = [round(frame.duration or 0) for frame in frames]
    return first, {
        "save_all": True,
        "append_images": others,
        "duration": durations,
    } if others else {}
