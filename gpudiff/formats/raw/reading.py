"""A raw file as a picture: the light on its active area above black, and what it states."""

from pathlib import Path

import numpy as np

from ...arrays.image import Facts
from .. import ifd, provenance, xmp
from ..document import Document, Metadata, Picture, SizeCheck
from ..tiff import pages
from . import dng, library, libraw, opcodes, tags
from .developing import develop
from .tags import Negative


def read(path: Path, admit: SizeCheck) -> Document:
    """Read a DNG, or whatever LibRaw does."""
    library.load()
    notes: list[str] = []
    is_dng = path.suffix.lower() == ".dng"
    negative = (dng if is_dng else libraw).read(path, admit, notes)
    negative.source = path
    _check_sensor(negative)
    stored = negative.stored[negative.active]
    light = stored.astype(np.float32)
    pattern = () if negative.pattern is None else tuple(map(tuple, negative.pattern.tolist()))
    facts = Facts(len(pattern) == 2, pattern=pattern)
    if not negative.lossy:
        negative.add_black(light, -1)
        facts = facts._replace(linear=True, noise_level=_noise(negative))
    picture = Picture(light, "YXS", facts=facts, kept=_bad_pixels(negative, stored))
    metadata = _metadata(negative)
    return Document("dng", [picture], metadata, negative, notes, copyable=is_dng, develop=develop)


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
    """An opcode may say that pixels of one value hold no measurement."""
    for number, parameters in opcodes.listed(negative, tags.FIRST_OPCODES):
        if number == opcodes.FIX_BAD_PIXELS:
            return stored == int.from_bytes(parameters[:4])
    return None


def _metadata(negative: Negative) -> Metadata:
    """For a developed picture. A maker note would not be found at another offset."""
    shared = {code: tag for code, tag in negative.main.items() if code in pages.EXIF}
    if isinstance(exif := shared.get(tags.EXIF), dict):
        shared[tags.EXIF] = {code: tag for code, tag in exif.items() if code != tags.MAKER_NOTE}
    shared[ifd.ORIENTATION] = ifd.tag_of(ifd.SHORT, [1])
    packet = negative.main.get(pages.XMP)
    passes = xmp.history(packet.data) if isinstance(packet, ifd.Tag) else ""
    text = "\n".join(provenance.ours_in(passes))
    return Metadata(exif=ifd.to_exif(shared), text={provenance.KEY: text} if text else {})
