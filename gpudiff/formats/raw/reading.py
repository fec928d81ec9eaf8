"""A raw file as a picture: the light on its active area above black, and what it states."""

from pathlib import Path

import numpy as np

from ...arrays.image import Facts
from .. import ifd
from ..document import Document, Metadata, Picture, SizeCheck
from ..tiff import pages
from . import dng, libraw, tags
from .developing import develop
from .tags import Negative

_FIX_BAD_PIXELS = 4  # the opcode which says that pixels of one value hold no measurement


def read(path: Path, admit: SizeCheck) -> Document:
    """Read a DNG, or whatever LibRaw does."""
    libraw.library()
    notes: list[str] = []
    negative = (dng if path.suffix.lower() == ".dng" else libraw).read(path, admit, notes)
    _check_sensor(negative)
    stored = negative.stored[negative.active]
    light = stored.astype(np.float32)
    negative.add_black(light, -1)
    pattern = () if negative.pattern is None else tuple(map(tuple, negative.pattern.tolist()))
    facts = Facts(len(pattern) == 2, linear=True, pattern=pattern, noise_level=_noise(negative))
    picture = Picture(light, "YXS", facts=facts, kept=_bad_pixels(negative, stored))
    return Document("dng", [picture], _metadata(negative), negative, notes, develop=develop)


def _check_sensor(negative: Negative) -> None:
    if negative.values(tags.LAYOUT, 1)[0] != 1:
        raise libraw.refusal("a Super CCD, whose pixels lie diagonally")
    pattern = negative.pattern
    samples = negative.stored.shape[2]
    if pattern is not None and {*pattern.flat} != {0, 1, 2}:
        letters = "".join("RGBCMYW"[colour] for colour in np.unique(pattern))
        raise libraw.refusal(f"a sensor with the colour filters {letters}")
    if samples not in ((1, 3) if pattern is None else (1,)):
        raise libraw.refusal(f"a sensor with {samples} samples a pixel")


def _noise(negative: Negative) -> tuple[float, float] | None:
    """DNG gives the variance of a signal from 0 to 1, for one colour or for each."""
    profile = negative.values(tags.NOISE_PROFILE)
    if not len(profile) or len(profile) % 2 or not (np.isfinite(profile) & (profile >= 0)).all():
        return None
    extent = negative.white.mean() - negative.values(tags.BLACK, 0).mean()
    slope, floor = profile.reshape(-1, 2).mean(0)
    return float(slope * extent), float(floor * extent**2)


def _bad_pixels(negative: Negative, stored: np.ndarray) -> np.ndarray | None:
    """An opcode has a number, a version, flags and a length, and then its parameters."""
    opcodes = negative.sensor.get(tags.FIRST_OPCODES)
    data = opcodes.data[4:] if isinstance(opcodes, ifd.Tag) else b""
    while len(data) >= 20:
        number, _, _, length, constant = np.frombuffer(data[:20], ">u4").tolist()
        if number == _FIX_BAD_PIXELS:
            return stored == constant
        data = data[16 + length :]
    return None


def _metadata(negative: Negative) -> Metadata:
    """For a developed picture. A maker note would not be found at another offset."""
    shared = {code: tag for code, tag in negative.main.items() if code in pages.EXIF}
    if isinstance(exif := shared.get(tags.EXIF), dict):
        shared[tags.EXIF] = {code: tag for code, tag in exif.items() if code != tags.MAKER_NOTE}
    shared[ifd.ORIENTATION] = ifd.tag_of(ifd.SHORT, [1])
    return Metadata(exif=ifd.to_exif(shared))
