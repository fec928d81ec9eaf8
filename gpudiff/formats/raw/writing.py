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
from ..jpeg import lossless
from ..tiff.pages import XMP
from . import checking, library, tags
from .preview import preview, to_srgb_bytes
from .quantising import with_light
from .tags import Negative, SubImage, Tiles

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
_LOSSY_QUALITY = 98


def write(document: Document, file: IO[bytes], quality: int | None) -> None:
    """Write the source's tags around the picture's light, and read the file back."""
    document.notes += checking.check(document.native, *write_unchecked(document, file), file)


def write_unchecked(document: Document, file: IO[bytes]) -> tuple[Negative, Tiles]:
    """Write the file without reading it back. Returns what was written, and where its tiles are."""
    light = document.pictures[0].pixels
    negative = with_light(document.native, light)
    shown = _seen_by_libraw(negative) if negative.lossy else preview(document.native, light)
    return negative, _write(negative, shown, document.history, file)


def _seen_by_libraw(negative: Negative) -> np.ndarray:
    """A preview of values that lie on a curve. Without LibRaw's help, it shows them as they are."""
    _write(negative, np.zeros((1, 1, 3), np.uint8), "", file := io.BytesIO())
    try:
        with library.opened(file) as raw:
            return to_srgb_bytes(library.look(raw, user_flip=0) * np.ones(3, np.float32))
    except library.load().LibRawError:
        return np.ascontiguousarray(negative.stored[::8, ::8] * np.ones(3, np.uint8))


def _write(negative: Negative, pixels: np.ndarray, history: str, file: IO[bytes]) -> Tiles:
    """The maker note goes first, at its old offset, so that the offsets within it still hold."""
    dialect = ifd.Dialect(negative.byte_order, big=False)
    file.write((b"II*\0" if dialect.order == "<" else b"MM\0*") + bytes(4))
    main = _current(negative.main) | _versions(negative) | _maker_note(negative, file)
    sensor, places = _sensor(negative)
    images = [sensor, *negative.sub_images]
    offsets, starts = zip(*(_append(file, dialect, image) for image in images), strict=True)
    shown = _preview(pixels)
    main[ifd.SUB_IMAGES] = dialect.offsets(list(offsets))
    packet = own.data if isinstance(own := main.get(XMP), ifd.Tag) else None
    main[XMP] = ifd.Tag(ifd.BYTE, xmp.with_history(packet, history))
    first, _ = _append(file, dialect, shown._replace(tags=main | shown.tags))
    dialect.link(file, dialect.pointer.size, first)
    return dict(zip(starts[0], places, strict=True))


def _versions(negative: Negative) -> ifd.Directory:
    """Readers expect a fault in the lossless JPEG of a file that claims version 1.0."""
    newer = negative.lossy or negative.stored.dtype.kind == "f"
    least = {tags.VERSION: (1, 4, 0, 0), tags.BACKWARD_VERSION: (1, 4 if newer else 1, 0, 0)}
    stated = negative.values(tags.VERSION, 1, 1)[:2]
    own = {
        tags.VERSION: negative.values(tags.VERSION),
        tags.BACKWARD_VERSION: negative.values(tags.BACKWARD_VERSION, *stated, 0, 0),
    }
    return {code: tag_of(ifd.BYTE, max(least[code], tuple(own[code]))) for code in least}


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


def _append(file: IO[bytes], dialect: ifd.Dialect, image: SubImage) -> tuple[int, list[int]]:
    """Write an image. Returns the offset of its directory, and those of its strips or tiles."""
    starts = [ifd.append_bytes(file, segment) for segment in image.segments]
    places, sizes = (_TILES, _TILE_SIZES) if _TILE_WIDTH in image.tags else (_STRIPS, _STRIP_SIZES)
    found: ifd.Directory = {
        places: tag_of(ifd.LONG, starts),
        sizes: tag_of(ifd.LONG, [*map(len, image.segments)]),
    }
    return dialect.append(file, image.tags | found)[0], starts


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


def _sensor(negative: Negative) -> tuple[SubImage, list[tuple[slice, slice]]]:
    """The sensor's image, and the place of each of its tiles."""
    stored = negative.stored
    floats = stored.dtype.kind == "f"
    # LibRaw misreads a tile that is larger than the image, and a mosaic that is two tiles wide.
    sides = np.clip(
        np.floor_divide(stored.shape[:2], _TILE_GRID) * _TILE_GRID, _TILE_GRID, _LARGEST_TILE
    )
    rows, columns = sides.tolist()
    if stored.shape[1] == 2 * columns:
        columns -= _TILE_GRID
    coding: dict[int, Iterable[int]] = {_TILE_WIDTH: [columns], _TILE_HEIGHT: [rows]}
    coding[_COMPRESSION] = [_DEFLATE if floats else tags.LOSSY_JPEG if negative.lossy else _JPEG]
    if floats:
        coding |= {_SAMPLE_FORMAT: [_FLOATS] * stored.shape[2], _PREDICTOR: [_FLOATS]}
    found = _current(negative.sensor) | _storage(stored.shape, 8 * stored.itemsize, coding)
    found[tags.SUBFILE_TYPE] = tag_of(ifd.LONG, [0])
    found[tags.NOISE_REDUCED] = tag_of(ifd.RATIONAL, [1])
    places = tags.tile_places(stored.shape, rows, columns)
    tiles = [b""] * len(places)

    def encode(n: int, _: c_int) -> None:
        part = stored[places[n]]
        spare = [(0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0)]
        coded = _deflated if floats else _lossy_jpeg if negative.lossy else _lossless_jpeg
        tiles[n] = coded(np.pad(part, spare, "edge"))

    for_each(encode, range(len(places)), brief=True)
    return SubImage(found, tiles), places


def _deflated(tile: np.ndarray) -> bytes:
    return imagecodecs.deflate_encode(imagecodecs.floatpred_encode(tile, axis=-2), level=1)


def _lossless_jpeg(tile: np.ndarray) -> bytes:
    """A mosaic goes as two components, so that each value is predicted from its own colour."""
    return lossless.encode(tile.reshape(len(tile), -1, max(tile.shape[2], 2)), 16)


def _lossy_jpeg(tile: np.ndarray) -> bytes:
    picture = Image.fromarray(tile if tile.shape[2] > 1 else tile[..., 0])
    picture.save(coded := io.BytesIO(), "JPEG", quality=_LOSSY_QUALITY, subsampling=0)
    return coded.getvalue()
