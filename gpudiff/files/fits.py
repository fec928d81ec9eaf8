"""FITS, through the optional astropy. All but the science images are copied byte for byte."""

import io
import re
import warnings
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from . import zipping
from .document import Admit, Document, FileError, Picture, optional_library

_BLOCK = 2880
# A word in an extension's name or class that marks it as something other than a measurement.
_NOT_SCIENCE = re.compile(
    r"MASK|FLAG|QUALITY|WEIGHT|UNCERT|VARIANCE|ERROR|WCSDVARR|D2IMARR|(?<![A-Z])(DQ|GROUPDQ|PIXELDQ|QUAL"
    r"|BPM|BADPIX|ERR|ERRS|VAR|IVAR|INVVAR|STAT|SIGMA|STD|RMS|WHT|WMAP|CTX|CON|SEG|SEGMAP|EXP|EXPMAP"
    r"|SAMP|TIME|AREA|WAVE|WAVELENGTH|PSF|APERTURE)(?![A-Z])"
)


class Unit(NamedTuple):
    """A science image's header, and how its data was compressed, if it was."""

    header: Any
    compression: dict[str, Any] | None


class Source(NamedTuple):
    """Each header and data unit: a `Unit` for the next picture, or bytes to copy."""

    units: list[Unit | bytes]
    zipped: bool


def _fits() -> Any:
    warnings.filterwarnings("ignore", module="astropy")  # It remarks on each imperfect card.
    return optional_library("astropy.io.fits", "FITS", "fits")


def _is_science(hdu: Any) -> bool:
    names = " ".join(str(hdu.header.get(key, "")) for key in ("EXTNAME", "HDUCLAS2", "EXTTYPE"))
    image = hdu.is_image and not isinstance(hdu, _fits().GroupsHDU)
    return bool(
        image and len(hdu.shape) >= 2 and min(hdu.shape) and not _NOT_SCIENCE.search(names.upper())
    )


def holds_image(path: Path) -> bool:
    """Whether there is an image to denoise, or else damage to report."""
    with zipping.opened(path) as (file, _), _fits().open(file, memmap=False) as hdus:
        return any(map(_is_science, hdus)) or bool(file.seek(0, io.SEEK_END) % _BLOCK)


def read(path: Path, admit: Admit) -> Document:
    """Read the stored values, without their scaling. The planes of a cube do not mix."""
    fits, units, pictures = _fits(), list[Unit | bytes](), []
    with zipping.opened(path) as (file, zipped):
        data = file.read()
    hdus = fits.open(io.BytesIO(data), do_not_scale_image_data=True, lazy_load_hdus=False)
    science = [hdu for hdu in hdus if _is_science(hdu)]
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
    return Document("fits", pictures, native=Source([*units, data[end:]], zipped))


def _sign_bit(header: Any) -> int:
    """FITS holds unsigned integers as signed ones with this offset. Otherwise, 0."""
    bits = header["BITPIX"]
    unsigned = bits > 8 and header.get("BSCALE", 1) == 1 and header.get("BZERO") == 2 ** (bits - 1)
    return 2 ** (bits - 1) if unsigned else 0


def _picture(stored: np.ndarray, header: Any) -> Picture:
    picture = Picture(stored.astype(stored.dtype.newbyteorder("=")), "Q" * (stored.ndim - 2) + "YX")
    offset, scaling = _sign_bit(header), (header.get("BSCALE", 1), header.get("BZERO", 0))
    if offset:
        picture.pixels = picture.pixels.view(f"u{stored.itemsize}") ^ offset
    elif scaling != (1, 0):
        picture.unit, picture.zero = map(float, scaling)
    if "BLANK" in header and stored.dtype.kind != "f":
        picture.nodata = header["BLANK"] + offset
    return picture


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write each science image under its own header, with a HISTORY card and new checksums."""
    pictures = iter(document.pictures)
    parts = (
        unit if isinstance(unit, bytes) else _encoded(unit, next(pictures), document.history)
        for unit in document.native.units
    )
    zipping.write(file, parts, document.native.zipped)


def _encoded(unit: Unit, picture: Picture, history: str) -> bytes:
    fits, header, pixels = _fits(), unit.header.copy(), picture.pixels
    if pixels.dtype.kind == "f" and header["BITPIX"] != -8 * pixels.itemsize:  # --dtype float32
        pixels, header["BITPIX"] = picture.real_values().astype(pixels.dtype), -8 * pixels.itemsize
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
    fits, file = _fits(), io.BytesIO()
    if pixels.dtype.kind == "f" or coding["compression_type"] not in ("RICE_1", "GZIP_1"):
        coding = coding | {"compression_type": "GZIP_2", "quantize_level": 0.0}
    hdu = fits.CompImageHDU(pixels, header, do_not_scale_image_data=True, **coding)
    hdu.header.update({key: header[key] for key in ("BSCALE", "BZERO") if key in header})
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(file, "ignore", checksum=True)
    return file.getvalue()[_BLOCK:]
