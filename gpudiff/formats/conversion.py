"""Fitting a document to another format. A loss of depth, alpha or frames must be asked for."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..arrays import scratch
from . import ifd, provenance
from .document import Document, FileError, Metadata, Picture
from .table import FORMATS

_FRAME_TIME = 100.0  # milliseconds, for pages that become an animation

Lose = Callable[[str], None]


def convert(document: Document, format: str, *, allow_loss: bool) -> Document:
    """The document as `format` can hold it. Its notes say what that cost."""
    target = FORMATS[format]
    if document.develop and not target.own_source:
        document = document.develop(document, target.bits or 16)
    notes = list(document.notes)
    name = format.upper()

    def lose(what: str) -> None:
        if not allow_loss:
            raise FileError(
                f"It has {what}, which {name} cannot hold. Use a format that can, such as tiff, "
                "or accept the loss with --allow-loss."
            )
        if (
            note := f"It had {what}, which {name} cannot hold. That was reduced, as you allowed."
        ) not in notes:
            notes.append(note)

    if target.own_source:
        source = "a camera raw file" if FORMATS[format].camera_raw else name
        raise FileError(
            f"{name} can be written only from {source}. Use tiff or npy.".replace("NIFTI", "NIfTI")
        )
    if format != "npy" and any(picture.pixels.dtype.kind == "c" for picture in document.pictures):
        raise FileError(f"It has complex numbers, which {name} is not written with. Use npy.")
    real = document.format in FORMATS and FORMATS[document.format].real_values
    pictures = [_unscaled(p) if real or np.ndim(p.unit) else p for p in document.pictures]
    notes += dict.fromkeys(note for picture in pictures for note in _meaning_lost(picture, name))
    longest = max(max(picture.planes().shape[-3:-1]) for picture in pictures)
    if longest > target.longest_side:
        raise FileError(
            f"{name} holds at most {target.longest_side:,} pixels a side, and it has {longest:,}. "
            "Use a format that holds more, such as png or tiff."
        )
    if target.bits:
        pictures = [frame for picture in pictures for frame in frames(picture)]
    alike = len({(p.pixels.shape, p.pixels.dtype) for p in pictures}) == 1
    if len(pictures) > 1 and not (target.frames and (alike or format in ("tiff", "heic"))):
        lose(f"{len(pictures)} frames" + (" of different sizes or types" if target.frames else ""))
        pictures = [replace(pictures[0], duration=None)]
    if any(picture.duration for picture in pictures) and not target.timing:
        notes.append(f"{name} does not hold the frames' timing.")
    if len(pictures) > 1 and all(picture.duration is None for picture in pictures):
        pictures = [replace(picture, duration=_FRAME_TIME) for picture in pictures]

    # Earlier passes go wherever the new format keeps this one.
    texts = document.metadata.text
    ours = [key for key in (provenance.KEY, "Comment") if provenance.is_ours(texts.get(key, "?"))]
    history = provenance.extended("\n".join(texts[key] for key in ours), document.history)
    found = replace(document.metadata, text={k: v for k, v in texts.items() if k not in ours})
    if any(picture.cmyk for picture in pictures) and not target.cmyk:
        found.icc = None
    turn = 1 if "exif" in target.metadata else ifd.orientation(found.exif)
    pictures = [_fitted(upright(picture, turn), format, lose) for picture in pictures]
    if dropped := _dropped(found, document, format):
        notes.append(f"{name} does not hold its {', '.join(dropped)}.")
    return Document(format, pictures, found, None, notes, history=history)


def _dropped(found: Metadata, document: Document, format: str) -> list[str]:
    labels = {"exif": "EXIF", "xmp": "XMP", "icc": "ICC profile", "dpi": "DPI", "gamma": "gamma"}
    held = FORMATS[format].metadata
    dropped = [label for key, label in labels.items() if getattr(found, key) and key not in held]
    kept = found.text.keys() if format in ("png", "tiff") else {"Comment"} if "text" in held else ()
    if found.text.keys() - kept:
        dropped.append("text")
    if any(picture.spacing or picture.nodata is not None for picture in document.pictures):
        dropped.append("calibration or georeferencing")
    dropped += document.own_parts
    return dropped + (
        ["header"] if document.format in FORMATS and FORMATS[document.format].header else []
    )


def _meaning_lost(picture: Picture, name: str) -> Iterator[str]:
    if (picture.unit, picture.zero) != (1, 0):
        yield (
            f"{name} holds its stored values, without their rescaling. For real ones, multiply by "
            f"the slope {picture.unit:.9g} and add the intercept {picture.zero:.9g}."
        )
    if picture.colour_space:
        yield f"{name} is not told its colour space ({picture.colour_space}): colours may shift."
    if picture.inverted:
        yield f"Its lowest value is white (MONOCHROME1), so {name} shows it inverted."


def _unscaled(picture: Picture) -> Picture:
    if np.all(picture.unit == 1) and np.all(picture.zero == 0):
        return picture
    real = picture.real_values().astype(np.promote_types(picture.pixels.dtype, np.float32))
    return replace(picture, pixels=real, unit=1.0, zero=0.0, nodata=None)


def as_floats(document: Document) -> Document:
    """The document with float32 values, in the same units. Bilevel and complex ones stay."""
    pictures = [
        p if p.pixels.dtype.kind in "bc" else replace(p, pixels=_floats(p.pixels), white=None)
        for p in document.pictures
    ]
    return replace(document, pictures=pictures)


def _floats(pixels: np.ndarray) -> np.ndarray:
    floats = scratch.empty_like(pixels, np.float32)
    floats[...] = pixels
    return floats


def frames(picture: Picture) -> list[Picture]:
    """Each flat image of a stack, with its samples last."""
    planes = picture.planes()
    images = planes.reshape(-1, *planes.shape[-3:])
    axes = "YXS" if planes.shape[-1] > 1 else "YX"
    return [replace(picture, pixels=i if axes == "YXS" else i[..., 0], axes=axes) for i in images]


def upright(picture: Picture, orientation: int) -> Picture:
    """The picture turned as an EXIF orientation says to display it."""
    y = picture.axes.index("Y")
    x = picture.axes.index("X")
    pixels = picture.pixels
    flips = ([x] if orientation in (2, 3, 7, 8) else []) + (
        [y] if orientation in (3, 4, 6, 7) else []
    )
    pixels = np.flip(pixels, tuple(flips))
    return replace(picture, pixels=pixels.swapaxes(y, x) if orientation > 4 else pixels)


def _fitted(picture: Picture, format: str, lose: Lose) -> Picture:
    target = FORMATS[format]
    if format == "npy":
        return picture
    if "S" in picture.axes[:-1]:
        picture = replace(
            picture, pixels=picture.planes(), axes=picture.axes.replace("S", "") + "S"
        )
    if picture.pixels.dtype == bool and target.bilevel:
        return picture
    picture = replace(picture, pixels=_in_depth(picture, target.bits, lose), white=None)
    if not target.bits:
        return picture
    planes = picture.planes()
    top = np.iinfo(picture.pixels.dtype).max
    alpha = None if picture.alpha is None else planes[..., picture.alpha, None]
    colours = planes if picture.alpha is None else np.delete(planes, picture.alpha, -1)
    cmyk = picture.cmyk and target.cmyk and colours.shape[-1] == 4
    if picture.cmyk and not cmyk and colours.shape[-1] == 4:
        lose("CMYK colours")
        colours = (top - colours[..., :3]) * (1 - colours[..., 3:] / top)
    elif colours.shape[-1] not in (1, 3) and not cmyk:
        lose(f"{colours.shape[-1]} channels")
        colours = colours[..., : 3 if colours.shape[-1] > 3 else 1]
    if alpha is not None and picture.premultiplied:
        colours = np.minimum(colours * (top / np.maximum(alpha, 1)), top)
    if alpha is not None and not target.alpha:
        if alpha.min() < top:
            lose("transparency (alpha)")
        colours = top + (colours - float(top)) * (alpha / top)  # over white
        alpha = None
    if format == "gif" and alpha is not None and (alpha % top).any():
        lose("partly transparent pixels")
    colours = colours if colours.dtype.kind == "u" else colours.round().astype(planes.dtype)
    if format == "gif" and len(np.unique(colours @ 256 ** np.arange(colours.shape[-1]))) > 256:
        lose("more than 256 colours")
    pixels = colours if alpha is None else np.concatenate([colours, alpha], -1)
    pixels = np.ascontiguousarray(pixels if pixels.shape[-1] > 1 else pixels[..., 0])
    return Picture.flat(pixels, cmyk=cmyk, duration=picture.duration)


def _in_depth(picture: Picture, bits: int | None, lose: Lose) -> np.ndarray:
    """Values whose largest stands for white. Signed and float values are stretched to fit."""
    pixels = picture.pixels
    dtype = picture.pixels.dtype.newbyteorder("=")
    if dtype.kind == "b":
        return pixels * np.uint8(255)
    fits = bits is None or (dtype.kind == "u" and 8 * dtype.itemsize <= bits)
    if fits and not picture.white:
        return pixels.astype(dtype, copy=False)
    if not fits:
        lose(f"values of {dtype} depth")
        dtype = np.dtype(f"uint{bits}")
    if picture.pixels.dtype.kind == "u":
        low = 0.0
        high = float(picture.white or np.iinfo(pixels.dtype).max)
    else:
        low, high = float(np.fmin.reduce(pixels, None)), float(np.fmax.reduce(pixels, None))
        low, high = (0.0, 1.0) if low >= 0 and high <= 1 else (low, high)
    scaled = (pixels - np.float64(low)) * (np.iinfo(dtype).max / (high - low or 1))
    return np.nan_to_num(scaled).round().clip(0, np.iinfo(dtype).max).astype(dtype)
