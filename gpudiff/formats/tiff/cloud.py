"""Cloud-optimised GeoTIFF: all directories first, and then the tiles, from the smallest level up.

A reader can then fetch any part of it over HTTP in two requests.
"""

import io
from dataclasses import replace
from typing import IO, Any

from .. import ifd
from .pages import Page, append_directories

_TILES, _TILE_SIZES = 324, 325
_GEOREFERENCING = {33550, 33922, 34264, 34735}
# GDAL looks for these lines after the header.
_LAYOUT = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_ANNOUNCEMENT = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n%s" % (len(_LAYOUT), _LAYOUT)


def is_optimised(pages: list[Any]) -> bool:
    """Whether tifffile's pages are those of such a file."""
    if not all(page.keyframe.is_tiled for page in pages):
        return False
    first_tile = min((at for page in pages for at in page.dataoffsets if at), default=0)
    placed = any(code in pages[0].keyframe.tags for code in _GEOREFERENCING)
    return placed and all(page.offset < first_tile for page in pages)


def write(plain: IO[bytes], file: IO[bytes], dialect: ifd.Dialect, pages: list[Page]) -> None:
    """Lay out again the pages whose tiles are in `plain`."""
    plain.seek(0)
    header = plain.read(2 * dialect.pointer.size) + _ANNOUNCEMENT
    tiles = [_tiles(page) for page in pages]

    def head(start: int) -> bytes:
        moved = list(pages)
        for n in reversed(range(len(pages))):
            offsets = []
            for _, size in tiles[n]:
                offsets.append(start + 4)
                start += size + 8
            moved[n] = replace(pages[n], tags=pages[n].tags | {_TILES: dialect.offsets(offsets)})
        append_directories(buffer := io.BytesIO(header), dialect, moved)
        return buffer.getvalue()

    file.write(head(len(head(0))))
    for offset, size in (tile for page in reversed(tiles) for tile in page):
        plain.seek(offset)
        data = plain.read(size)
        file.write(size.to_bytes(4, "little") + data + data[-4:].rjust(4, b"\0"))


def _tiles(page: Page) -> list[tuple[int, int]]:
    offsets, sizes = page.tags[_TILES], page.tags[_TILE_SIZES]
    assert isinstance(offsets, ifd.Tag)
    assert isinstance(sizes, ifd.Tag)
    return [(int(a), int(b)) for a, b in zip(ifd.numbers(offsets), ifd.numbers(sizes), strict=True)]
