"""Developing a negative with LibRaw: an upright sRGB picture, with the camera's white balance."""

import io
from dataclasses import replace

import numpy as np
from PIL import ImageCms

from .. import ifd
from ..conversion import upright
from ..document import Document, FileError, Picture
from . import library, opcodes, tags, writing
from .tags import Negative

_SRGB_CURVE = (2.4, 12.92)  # its power, and its slope near black


def develop(document: Document, bits: int) -> Document:
    """Its brightness is the camera's, and not stretched, so that a series of them is even."""
    rawpy = library.load()
    negative: Negative = document.native
    notes = []
    applied = {opcodes.MAP_POLYNOMIAL if negative.lossy else opcodes.GAIN_MAP}
    if opcodes.has_others(negative, applied | {opcodes.FIX_BAD_PIXELS}):
        notes.append("Its lens corrections were not applied. A raw editor applies them to the DNG.")
    picture = document.pictures[0]
    light = np.atleast_3d(np.array(picture.pixels, np.float32))
    if not negative.lossy:
        opcodes.apply_gain_maps(negative, light)
    corrected = replace(document, pictures=[replace(picture, pixels=light)])
    writing.write_unchecked(corrected, file := io.BytesIO())
    exposure = 2 ** float(np.clip(negative.values(tags.BASELINE_EXPOSURE, 0)[0], -2, 3))
    try:
        with library.opened(file) as raw:
            pixels = raw.postprocess(
                use_camera_wb=True,
                no_auto_bright=True,
                adjust_maximum_thr=0,
                exp_shift=exposure,
                exp_preserve_highlights=1.0,
                gamma=_SRGB_CURVE,
                output_bps=bits,
                user_flip=0,
            )
    except rawpy.LibRawError as error:
        raise FileError("LibRaw cannot develop it. Leave out --format, to get a DNG.") from error
    pixels = _cropped(pixels, negative)
    developed = Picture.flat(pixels if pixels.shape[2] > 1 else pixels[..., 0])
    turned = upright(developed, int(negative.values(ifd.ORIENTATION, 1)[0]))
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    metadata = replace(document.metadata, icc=profile if pixels.shape[2] > 1 else None)
    return Document("developed", [turned], metadata, notes=notes, history=document.history)


def _cropped(pixels: np.ndarray, negative: Negative) -> np.ndarray:
    """LibRaw stretches pixels that are not square, and then the crop's numbers do not apply."""
    if np.ptp(negative.values(tags.DEFAULT_SCALE, 1)):
        return pixels
    stated = negative.values(tags.CROP_ORIGIN, 0, 0), negative.values(tags.CROP_SIZE, 0, 0)
    (left, top), (width, height) = (
        np.resize(each, 2).clip(0, 2**30).astype(int) for each in stated
    )
    inside = pixels[top:, left:][: height or None, : width or None]
    return inside if inside.size else pixels
