"""FITS, through the optional astropy. All but the science images are copied byte for byte."""

import io
import re
import warnings
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays.image import Facts
from . import zipping
from .document import Document, FileError, Picture, SizeCheck, optional_library
from .meaning import names_no_measurement

_BLOCK = 2880
_MAIN = re.compile(r"SCI|SCIENCE|IMAGE|IMG|DATA|FLUX|SIGNAL|PRIMARY")
_ANOTHER = re.compile(r"|CCD|CHIP|AMP|DET|IM|EXT|FRAME|EXPOSURE|R|G|B|L|RED|GREEN|BLUE|LUMINANCE")


class Unit(NamedTuple):
    """A science image's header, and how its data was compressed, if it was."""

    header: Any
    compression: dict[str, Any] | None


def _fits() -> Any:
    warnings.filterwarnings("ignore", module="astropy")  # It remarks on each imperfect card.
    return optional_library("astropy.io.fits", "FITS", "fits")


def _is_image(hdu: Any) -> bool:
    image = hdu.is_image and not isinstance(hdu, _fits().GroupsHDU)
    return bool(image and len(hdu.shape) >= 2 and min(hdu.shape))


def _science(hdus: Any) -> list[Any]:
    """The images that are measurements.

    No list of the others' names is complete. So where one is named as the main image, those that
    cover the same pixels describe it, unless their names make them further exposures or chips.
    """

    def marked(hdu: Any) -> bool:
        if hdu.header.get("HDUCLAS2") == "DATA":
            return False
        keys = ("EXTNAME", "HDUCLAS2", "EXTTYPE")
        return names_no_measurement(" ".join(str(hdu.header.get(key, "")) for key in keys))

    def named(hdu: Any, names: re.Pattern[str]) -> bool:
        return any(map(names.fullmatch, re.findall("[A-Z]+", hdu.name.upper()) or [""]))

    images = [hdu for hdu in hdus if _is_image(hdu) and not marked(hdu)]
    main = {hdu.shape for hdu in images if named(hdu, _MAIN)}
    return [h for h in images if h.shape not in main or named(h, _MAIN) or named(h, _ANOTHER)]


def holds_image(path: Path) -> bool:
    """Whether there is an image to denoise, or else damage to report."""
    with zipping.opened(path) as (file, _), _fits().open(file, memmap=False) as hdus:
        return bool(_science(hdus) or file.seek(0, io.SEEK_END) % _BLOCK)


def read(path: Path, admit: SizeCheck) -> Document:
    """Read the stored values, without their scaling. The planes of a cube do not mix."""
    # Each unit is the header of the next picture, or bytes to copy.
    fits = _fits()
    units = list[Unit | bytes]()
    pictures = []
    with zipping.opened(path) as (file, zipped):
        data = file.read()
    hdus = fits.open(io.BytesIO(data), do_not_scale_image_data=True, lazy_load_hdus=False)
    science = _science(hdus)
    sizes = [(prod(hdu.shape), abs(hdu.header["BITPIX"]) // 8) for hdu in science]
    admit(sum(count for count, _ in sizes), sum(map(prod, sizes)))
    end = 0
    for index, hdu in enumerate(hdus):
        where = hdus.fileinfo(index)
        end = where["datLoc"] + where["datSpan"]
        if end - _BLOCK >= len(data):
            raise FileError(f"It is truncated: it has {len(data):,} of {end:,} bytes.")
        if not any(hdu is other for other in science):
            units.append(data[where["hdrLoc"] : end].ljust(end - where["hdrLoc"], b"\0"))
            continue
        compressed = isinstance(hdu, fits.CompImageHDU)
        coding = (
            {"compression_type": hdu.compression_type, "tile_shape": hdu.tile_shape}
            if compressed
            else None
        )
        units.append(Unit(hdu.header.copy(), coding))
        pictures.append(_picture(np.asarray(hdu.data), hdu.header))
    if data[end:].startswith(b"XTENSION"):
        raise FileError("It is truncated or damaged: its last extension cannot be read.")
    document = Document("fits", pictures, native=[*units, data[end:]], zipped=zipped)
    if others := [h.name for h in hdus if _is_image(h) and not any(h is each for each in science)]:
        names = ", ".join(list(dict.fromkeys(others))[:12])
        document.remarks.append(
            f"These extensions are not science images, and stay as they are: {names}."
        )
    return document


def _sign_bit(header: Any) -> int:
    """FITS holds unsigned integers as signed ones with this offset. Otherwise, 0."""
    bits = header["BITPIX"]
    unsigned = bits > 8 and header.get("BSCALE", 1) == 1 and header.get("BZERO") == 2 ** (bits - 1)
    return 2 ** (bits - 1) if unsigned else 0


def _picture(stored: np.ndarray, header: Any) -> Picture:
    picture = Picture(stored.astype(stored.dtype.newbyteorder("=")), "Q" * (stored.ndim - 2) + "YX")
    offset = _sign_bit(header)
    scaling = (header.get("BSCALE", 1), header.get("BZERO", 0))
    if offset:
        picture.pixels = picture.pixels.view(f"u{stored.itemsize}") ^ offset
    elif scaling != (1, 0):
        picture.unit, picture.zero = map(float, scaling)
    # Programs leave the pattern's name in the header after they have made three colours from it.
    pattern = " ".join(str(header.get(key, "")) for key in ("BAYERPAT", "COLORTYP", "CFAIMAGE"))
    mosaic = bool(re.search("[RGBCMY]{4}", pattern.upper())) and stored.shape[:-2] != (3,)
    picture.facts = Facts(mosaic, instrument=True, linear=True)
    if stored.ndim > 2 and re.match("TIME|UTC|MJD|JD", str(header.get("CTYPE3", "")).upper()):
        picture.axes = picture.axes[:-3] + "TYX"
    elif stored.shape[:-2] == (3,):
        picture.axes = "NYX"  # Colours say nothing about each other's noise.
    if "BLANK" in header and stored.dtype.kind != "f":
        picture.nodata = header["BLANK"] + offset
    return picture


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write each science image under its own header, with a HISTORY card and new checksums."""
    pictures = iter(document.pictures)
    parts = (
        unit if isinstance(unit, bytes) else _encoded(unit, next(pictures), document.history)
        for unit in document.native
    )
    zipping.write(file, parts, document.zipped)


def _encoded(unit: Unit, picture: Picture, history: str) -> bytes:
    fits = _fits()
    header = unit.header.copy()
    pixels = picture.pixels
    if pixels.dtype.kind == "f" and header["BITPIX"] != -8 * pixels.itemsize:  # --dtype float32
        pixels = picture.real_values().astype(pixels.dtype)
        header["BITPIX"] = -8 * pixels.itemsize
        for key in ("BSCALE", "BZERO", "BLANK"):
            header.remove(key, ignore_missing=True)
    elif offset := _sign_bit(header):
        pixels = (pixels ^ offset).view(f"i{pixels.itemsize}")
    header.add_history(history)
    if unit.compression:
        return _compressed(pixels, header, unit.compression)
    data = pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()
    data += bytes(-len(data) % _BLOCK)
    kind = fits.PrimaryHDU if "SIMPLE" in header else fits.ImageHDU
    hdu = kind.fromstring(header.tostring().encode() + data, do_not_scale_image_data=True)
    hdu.add_checksum(when="")
    return bytes(hdu.header.tostring().encode() + data)


def _compressed(pixels: np.ndarray, header: Any, coding: dict[str, Any]) -> bytes:
    """The same tiles, with no loss: floats are not quantised."""
    fits = _fits()
    file = io.BytesIO()
    if pixels.dtype.kind == "f" or coding["compression_type"] not in ("RICE_1", "GZIP_1"):
        coding = coding | {"compression_type": "GZIP_2", "quantize_level": 0.0}
    hdu = fits.CompImageHDU(pixels, header, do_not_scale_image_data=True, **coding)
    hdu.header.update({key: header[key] for key in ("BSCALE", "BZERO") if key in header})
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(file, "ignore", checksum=True)
    return file.getvalue()[_BLOCK:]
