"""Reading a camera's own raw format with LibRaw, and describing it in DNG's tags."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import ifd
from ..document import FileError, SizeCheck
from ..ifd import tag_of
from . import exif, library, tags
from .tags import Negative

_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's, for each of LibRaw's
_PHASE_ONE, _PHASE_ONE_HEAD = re.compile(rb"IIII.waR|MMMMRaw", re.DOTALL), 40
_MOST_DEAD, _DEAD_DEPTH = 0.01, 3  # of the pixels; and how far their neighbours agree, at least
_D65 = 21  # as EXIF numbers the illuminants
_SUPPORTED = "gpudiff reads Bayer, X-Trans, monochrome and linear raw files."


def refusal(sensor: str) -> FileError:
    """For a kind of sensor that is not read."""
    return FileError(f"It is from {sensor}. {_SUPPORTED} Develop it to a 16-bit TIFF first.")


def read(path: Path, admit: SizeCheck, notes: list[str]) -> Negative:
    """The part of the sensor that sees light. Its margins only told the black level."""
    rawpy = library.load()
    if path.suffix.lower() == ".x3f":
        raise refusal("a Foveon sensor")
    with path.open("rb") as file:
        found = exif.find(file)
        file.seek(0)
        corrected_late = _PHASE_ONE.search(file.read(_PHASE_ONE_HEAD)) is not None
        try:
            with library.opened(file) as raw:
                _check_sensor(raw)
                pixels = raw.sizes.raw_height * raw.sizes.raw_width
                admit(pixels, 4 * pixels)
                raw.unpack()
                stored = np.atleast_3d(raw.raw_image_visible)[..., : raw.num_colors].copy()
                sensor = _levels(raw, stored, found.main) | _geometry(raw.sizes)
                main = found.main | _colour(raw, notes)
                main[ifd.ORIENTATION] = tag_of(ifd.SHORT, [_ORIENTATIONS[raw.sizes.flip % 8]])
                negative = Negative(stored, main, sensor, found.byte_order, found.maker_note_offset)
                _as_libraw_develops(raw, negative, notes, corrected_late=corrected_late)
        except rawpy.LibRawError as error:
            raise FileError(
                "It is truncated or damaged, or LibRaw does not know its camera or its "
                "compression. Copy it again, or convert it to DNG first."
            ) from error
    names = (
        tag.data.rstrip(b"\0 ")
        for code in (tags.MAKE, tags.MODEL)
        if isinstance(tag := main.get(code), ifd.Tag)
    )
    main[tags.CAMERA_NAME] = ifd.Tag(ifd.ASCII, (b" ".join(names) or b"Unknown camera") + b"\0")
    main[tags.ORIGINAL_NAME] = ifd.Tag(ifd.ASCII, os.fsencode(path.name) + b"\0")
    lost = "lens corrections" if found.main else "EXIF and lens corrections"
    notes.append(f"The result is a DNG, without the {lost} that only its maker's format holds.")
    return negative


def _as_libraw_develops(
    raw: Any, negative: Negative, notes: list[str], *, corrected_late: bool
) -> None:
    """Correct a negative for what LibRaw does to some cameras' values only while it develops."""
    colours = raw.num_colors == 3
    has_balance = library.has_balance(raw)
    if corrected_late:  # Phase One's black level and its calibration
        flat = _undeveloped(raw, no_auto_scale=True)
        sites = np.zeros(flat.shape[:2], int)
        if (pattern := negative.pattern) is not None:
            sites = pattern[np.ix_(*map(np.mod, map(np.arange, flat.shape[:2]), pattern.shape))]
        negative.stored = np.take_along_axis(flat, sites[..., None], 2)
    elif negative.pattern is not None:
        _mend_dead_pixels(negative)
    # LibRaw would take its own white level, and ours may be lower on purpose.
    white = int(negative.white[0])
    lower = (
        {"user_sat": white - min(raw.black_level_per_channel)} if white < raw.white_level else {}
    )
    negative.look = library.look(raw, estimating=True, **lower)
    if colours and (negative.pattern is None or not has_balance):
        # Small raws have their white balance already. An unknown one is estimated.
        balance = np.array(raw.auto_whitebalance[:3])
        negative.main[tags.NEUTRAL] = tag_of(ifd.RATIONAL, balance[1] / balance)
        if not has_balance:
            notes.append("It states no white balance, so one was estimated from the picture.")


def _undeveloped(raw: Any, **options: Any) -> np.ndarray:
    """The sensor's own colours, in which each pixel keeps the value that it measured."""
    rawpy = library.load()
    return raw.postprocess(
        demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,
        output_color=rawpy.ColorSpace.raw,
        no_auto_bright=True,
        gamma=(1, 1),
        output_bps=16,
        user_flip=0,
        **options,
    )


def _mend_dead_pixels(negative: Negative) -> None:
    """Some cameras mark them with 0. No noise reaches that from so far above black."""
    assert negative.pattern is not None
    mosaic = negative.stored[..., 0]
    step = len(negative.pattern)
    if not 0 < np.count_nonzero(mosaic == 0) < _MOST_DEAD * mosaic.size:
        return
    y, x = np.nonzero(mosaic == 0)
    padded = np.pad(mosaic, step, "symmetric" if min(mosaic.shape) <= step else "reflect")
    steps = ((0, step), (2 * step, step), (step, 0), (step, 2 * step))
    around = np.sort([padded[y + dy, x + dx].astype(float) for dy, dx in steps], 0)
    middle = around[1:3].mean(0)
    dead = middle > _DEAD_DEPTH * np.maximum(around[3] - around[1], 1)
    mosaic[y[dead], x[dead]] = middle[dead].round()


def _check_sensor(raw: Any) -> None:
    sizes = raw.sizes
    if sizes.width > sizes.raw_width or sizes.height > sizes.raw_height:
        raise refusal("a Super CCD, whose pixels lie diagonally")
    if raw.num_colors > 3 or (raw.num_colors == 3 and raw.color_desc[:3] != b"RGB"):
        raise refusal(f"a sensor with the colour filters {raw.color_desc.decode()}")


def _levels(raw: Any, stored: np.ndarray, main: ifd.Directory) -> ifd.Directory:
    """The pattern of colours, black and white."""
    samples = stored.shape[2]
    blacks = np.array(raw.black_level_per_channel)
    # Some cameras clip below the largest value. Highlights would then turn magenta.
    # For Nikon's, LibRaw's figure is only a guess.
    make = main.get(tags.MAKE)
    nikon = isinstance(make, ifd.Tag) and make.data.upper().startswith(b"NIKON")
    stated = 0 if nikon else min(raw.camera_white_level_per_channel or [0])
    white = stated if raw.white_level / 2 < stated < raw.white_level else raw.white_level
    found: ifd.Directory = {tags.WHITE: tag_of(ifd.LONG, [white] * samples)}
    if samples > 1 or raw.num_colors == 1:
        found[tags.PHOTOMETRIC] = tag_of(ifd.SHORT, [tags.LINEAR])
        return found | {tags.BLACK: tag_of(ifd.LONG, blacks[:samples])}
    side = len(raw.raw_pattern)
    if side not in (2, 4, 6):
        raise refusal(f"a sensor whose colours repeat every {side} pixels")
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    channels = np.array([raw.raw_color(top + y, left + x) for y, x in np.ndindex(side, side)])
    even = len(set(blacks[channels])) == 1
    return (
        found
        | {
            tags.PHOTOMETRIC: tag_of(ifd.SHORT, [tags.MOSAIC]),
            tags.PATTERN_SIZE: tag_of(ifd.SHORT, [side, side]),
            tags.PATTERN: tag_of(
                ifd.BYTE, np.array([0, 1, 2, 1])[channels]
            ),  # 3 is the second green.
            tags.BLACK_SIZE: tag_of(ifd.SHORT, [1, 1] if even else [side, side]),
            tags.BLACK: tag_of(ifd.LONG, blacks[channels[:1] if even else channels]),
        }
    )


def _geometry(sizes: Any) -> ifd.Directory:
    found: ifd.Directory = {}
    origin = np.array(
        [sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin]
    )
    size = np.array([sizes.crop_width, sizes.crop_height])
    if size.all() and (origin >= 0).all() and (origin + size <= [sizes.width, sizes.height]).all():
        found = {tags.CROP_ORIGIN: tag_of(ifd.LONG, origin), tags.CROP_SIZE: tag_of(ifd.LONG, size)}
    if sizes.pixel_aspect != 1:
        found[tags.DEFAULT_SCALE] = tag_of(ifd.RATIONAL, [sizes.pixel_aspect, 1])
    return found


def _colour(raw: Any, notes: list[str]) -> ifd.Directory:
    """The matrix from XYZ to the camera's colours, and the white balance."""
    if raw.num_colors == 1:
        return {}
    daylight = np.array(raw.daylight_whitebalance[:3])
    daylight = daylight if daylight.all() else np.ones(3)
    matrix = raw.rgb_xyz_matrix[:3]
    if not matrix.any():
        to_srgb = raw.color_matrix[:, :3]
        if not np.linalg.det(to_srgb):
            to_srgb = np.eye(3)
            notes.append("LibRaw has no colour matrix for its camera, so colours may be dull.")
        matrix = np.linalg.inv(tags.SRGB_TO_XYZ @ to_srgb) / daylight[:, None] * daylight[1]
    balance = np.array(raw.camera_whitebalance[:3])
    balance = balance if (balance > 0).all() else daylight
    return {
        tags.COLOUR_MATRIX: tag_of(ifd.SIGNED_RATIONAL, matrix),
        tags.ILLUMINANT: tag_of(ifd.SHORT, [_D65]),
        tags.NEUTRAL: tag_of(ifd.RATIONAL, balance[1] / balance),
    }
