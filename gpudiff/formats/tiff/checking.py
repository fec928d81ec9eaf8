"""Walking a TIFF's pages, and refusing files that loop, end early or cannot be rewritten."""

import re
from collections.abc import Iterator
from math import prod
from typing import IO, Any

from .. import ifd
from ..document import FileError
from ..jpeg import lossless, segments
from ..limits import check_frames

_LOOP = "It is damaged: the TIFF's pages lead back to each other. Copy it again from its source."
_DEEPEST = 8
_JPEG, _LOSSY_JPEG_OF_A_DNG = 7, 34892


def check_chain(file: IO[bytes], size: int) -> None:
    """Before tifffile sees the file: it would follow a loop, and read any number of pages."""
    dialect = ifd.Dialect.of(file.read(4))
    seen = set()
    for offset in dialect.chain(file, dialect.first(file)):
        if offset in seen:
            raise FileError(_LOOP)
        seen.add(offset)
        check_frames(len(seen), size)
    file.seek(0)


def tree(tiff: Any) -> list[tuple[Any, int | None]]:
    """Each page, with the position in this list of the page that it hangs from."""
    positions: dict[int, int] = {}

    def walk(siblings: Any, above: list[int]) -> Iterator[tuple[Any, int | None]]:
        for page in siblings:
            if page.offset in above or len(above) > _DEEPEST:
                raise FileError(_LOOP)
            if page.offset in positions:
                return
            positions[page.offset] = len(positions)
            check_frames(len(positions), tiff.filehandle.size)
            yield page, positions[above[-1]] if above else None
            if page.subifds:
                yield from walk(page.aspage().pages, [*above, page.offset])

    return list(walk(tiff.pages, []))


def check_segments(page: Any) -> None:
    """tifffile would fill the place of a strip or tile that is not listed with zeros."""
    listed = min(len(page.dataoffsets), len(page.databytecounts))
    if listed < (needed := prod(page.keyframe.chunked)) and not page.keyframe.is_contiguous:
        raise FileError(
            f"It is damaged: it lists {listed:,} of its {needed:,} strips or tiles. "
            "Copy it again from its source."
        )


def check_jpeg_tiles(file: IO[bytes], page: Any) -> None:
    """JPEG's decoders paint over lost data without a word."""
    compression = page.keyframe.compression
    if compression not in (_JPEG, _LOSSY_JPEG_OF_A_DNG):
        return
    shared_tables = (page.jpegtables or b"").removesuffix(b"\xff\xd9")
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=False):
        file.seek(offset)
        if data := file.read(count):  # A sparse file leaves out its empty tiles.
            lossless.check(shared_tables + data)
        if compression == _LOSSY_JPEG_OF_A_DNG and not shared_tables:
            coded, end = segments.split(data)
            segments.check_scans(coded, 0)
            segments.check_coded_data(coded, ended=end is not None)


def check_pages(tiff: Any, found: list[Any], file: IO[bytes]) -> None:
    """Check the pages that `tree` found."""
    if not found:
        raise FileError("It is truncated or damaged: the TIFF has no page.")
    if tiff.is_dng or any(p.keyframe.photometric in (32803, 34892) for p in found):
        raise FileError("It is a camera raw file. Develop it to a 16-bit TIFF first.")
    if tiff.is_ndpi:
        raise FileError("Its vendor's layout cannot be written again. Export it as OME-TIFF first.")
    dialect = ifd.Dialect(tiff.byteorder, tiff.is_bigtiff)
    file.seek(tiff.pages.next_page_offset)
    following = file.read(dialect.pointer.size).ljust(dialect.pointer.size, b"\xff")
    ends = [dialect.pointer.unpack(following)[0] + 1]
    for page in found:
        check_segments(page)
        ends += map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    first = found[0]
    planes = (tiff.imagej_metadata or {}).get("images", 1)
    if len(found) == 1 and planes > 1:
        ends.append(first.dataoffsets[0] + planes * first.nbytes)
    if max(ends) > tiff.filehandle.size:
        raise FileError(
            "It is truncated: part of the TIFF lies past its end. Copy it again from its source."
        )
    for page in found:
        check_jpeg_tiles(file, page)
    # tifffile makes an entry for each plane that the description claims.
    claims = re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", tiff.ome_metadata or "")
    sizes = (re.findall(r"\sSize[ZCT]=.(\d{1,18})", claim) for claim in claims)
    check_frames(max([planes, *(prod(map(int, each)) for each in sizes)]), tiff.filehandle.size)
