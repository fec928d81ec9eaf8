"""Writing a DNG: a preview in the first directory, and the sensor's values, without loss, below."""

import io
from collections.abc import Iterable
from ctypes import c_int
from typing import IO

import imagecodecs
import numpy as np
from PIL import Image

from ...backends.threads import for_each
from .. import ifd, xmp
from ..document import Document
from ..ifd import tag_of
from ..tiff.pages import XMP
from . import tags
from .preview import preview
from .quantising import with_light
from .tags import Negative, SubImage

_LARGEST_TILE, _TILE_GRID = 256, 16
_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _SAMPLES, _ROWS_A_STRIP, _PLANAR = (
    256,
    257,
    258,
    259,
    277,
    278,
    284,
)
_STRIPS, _STRIP_SIZES, _TILE_WIDTH, _TILE_HEIGHT, _TILES, _TILE_SIZES = 273, 279, 322, 323, 324, 325
_PREDICTOR, _SAMPLE_FORMAT, _SUBSAMPLING = 317, 339, 530
_JPEG, _DEFLATE, _YCBCR, _FLOATS, _PREVIEW_QUALITY = 7, 8, 6, 3, 85
_VERSION = ifd.Tag(ifd.BYTE, bytes([1, 4, 0, 0]))


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """The maker note goes first, at its old offset, so that the offsets within it still hold."""
    light = document.pictures[0].pixels
    negative = with_light(document.native, light)
    dialect = ifd.Dialect(negative.byte_order, big=False)
    file.write((b"II*\0" if dialect.order == "<" else b"MM\0*") + bytes(4))
    main = {tags.VERSION: _VERSION} | _current(negative.main) | _maker_note(negative, file)
    images = [_sensor(negative), *negative.sub_images]
    offsets = [_append(file, dialect, image) for image in images]
    shown = _preview(preview(document.native, light))
    main[ifd.SUB_IMAGES] = dialect.offsets(offsets)
    packet = own.data if isinstance(own := main.get(XMP), ifd.Tag) else None
    main[XMP] = ifd.Tag(ifd.BYTE, xmp.with_history(packet, document.history))
    first = _append(file, dialect, shown._replace(tags=main | shown.tags))
    dialect.link(file, dialect.pointer.size, first)


def _current(directory: ifd.Directory) -> ifd.Directory:
    return {code: tag for code, tag in directory.items() if code not in tags.OUTDATED}


def _maker_note(negative: Negative, file: IO[bytes]) -> ifd.Directory:
    exif = negative.main.get(tags.EXIF)
    if negative.maker_note_offset is None or not isinstance(exif, dict):
        return {}
    note = exif[tags.MAKER_NOTE]
    assert isinstance(note, ifd.Tag)
    file.write(bytes(negative.maker_note_offset - file.tell()) + note.data)
    return {tags.EXIF: exif | {tags.MAKER_NOTE: note._replace(offset=negative.maker_note_offset)}}


def _append(file: IO[bytes], dialect: ifd.Dialect, image: SubImage) -> int:
    """Write an image's strips or tiles, and then its directory, whose offset this returns."""
    starts = [ifd.append_bytes(file, segment) for segment in image.segments]
    places, sizes = (_TILES, _TILE_SIZES) if _TILE_WIDTH in image.tags else (_STRIPS, _STRIP_SIZES)
    found: ifd.Directory = {
        places: tag_of(ifd.LONG, starts),
        sizes: tag_of(ifd.LONG, [*map(len, image.segments)]),
    }
    return dialect.append(file, image.tags | found)[0]


def _storage(shape: tuple[int, ...], bits: int, shorts: dict[int, Iterable[int]]) -> ifd.Directory:
    height, width, samples = shape
    shorts = {_BITS: [bits] * samples, _SAMPLES: [samples], _PLANAR: [1]} | shorts
    sizes: ifd.Directory = {_WIDTH: tag_of(ifd.LONG, [width]), _HEIGHT: tag_of(ifd.LONG, [height])}
    return sizes | {code: tag_of(ifd.SHORT, [*values]) for code, values in shorts.items()}


def _preview(pixels: np.ndarray) -> SubImage:
    Image.fromarray(pixels).save(coded := io.BytesIO(), "JPEG", quality=_PREVIEW_QUALITY)
    coding: dict[int, Iterable[int]] = {
        _COMPRESSION: [_JPEG],
        tags.PHOTOMETRIC: [_YCBCR],
        _SUBSAMPLING: [2, 2],
        _ROWS_A_STRIP: [len(pixels)],
    }
    found = _storage(pixels.shape, 8, coding) | {tags.SUBFILE_TYPE: tag_of(ifd.LONG, [1])}
    return SubImage(found, [coded.getvalue()])


def _sensor(negative: Negative) -> SubImage:
    stored = negative.stored
    floats = stored.dtype.kind == "f"
    # LibRaw misreads a tile that is wider than the image.
    side = int(np.clip(stored.shape[1] // _TILE_GRID * _TILE_GRID, _TILE_GRID, _LARGEST_TILE))
    coding: dict[int, Iterable[int]] = {_TILE_WIDTH: [side], _TILE_HEIGHT: [side]}
    coding[_COMPRESSION] = [_DEFLATE if floats else _JPEG]
    if floats:
        coding |= {_SAMPLE_FORMAT: [_FLOATS] * stored.shape[2], _PREDICTOR: [_FLOATS]}
    found = _current(negative.sensor) | _storage(stored.shape, 8 * stored.itemsize, coding)
    found[tags.SUBFILE_TYPE] = tag_of(ifd.LONG, [0])
    found[tags.NOISE_REDUCED] = tag_of(ifd.RATIONAL, [1])
    corners = [(y, x) for y in range(0, len(stored), side) for x in range(0, stored.shape[1], side)]
    tiles = dict.fromkeys(corners, b"")

    def encode(corner: tuple[int, int], _: c_int) -> None:
        part = stored[corner[0] : corner[0] + side, corner[1] : corner[1] + side]
        tile = np.pad(part, [(0, side - part.shape[0]), (0, side - part.shape[1]), (0, 0)])
        tiles[corner] = _deflated(tile) if floats else _lossless_jpeg(tile)

    for_each(encode, corners, brief=True)
    return SubImage(found, list(tiles.values()))


def _deflated(tile: np.ndarray) -> bytes:
    return imagecodecs.deflate_encode(imagecodecs.floatpred_encode(tile, axis=-2), level=1)


def _lossless_jpeg(tile: np.ndarray) -> bytes:
    """A mosaic goes as two components, so that each value is predicted from its own colour."""
    components = tile.reshape(len(tile), -1, max(tile.shape[2], 2))
    spaces = {"colorspace": "UNKNOWN", "outcolorspace": "UNKNOWN"}
    return imagecodecs.jpeg8_encode(
        components, lossless=True, predictor=1, bitspersample=16, **spaces
    )
