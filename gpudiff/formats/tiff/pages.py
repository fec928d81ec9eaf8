"""What is remembered of each page between reading and writing."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO, Any

from ..ifd import SUB_IMAGES, Dialect, Directory, Tag

PHOTOMETRIC, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, COLOUR_MAP = 262, 282, 283, 296, 320
DESCRIPTION, XMP, ICC, HISTORY = 270, 700, 34675, 37395
# These say how and where the pixels are stored, so the writer sets them anew.
STORAGE = {256, 257, 258, 259, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 322, 323}
STORAGE |= {324, 325, 330, 338, 339, 347, *range(512, 522), 32997, 32998, 50674}
# These say what the stored values mean, and go too if the values were converted.
COLOURS = {PHOTOMETRIC, 280, 281, COLOUR_MAP, 529, 530, 531, 532}
# The tags that EXIF shares with TIFF.
EXIF = {DESCRIPTION, 271, 272, 274, 305, 306, 315, 33432, 34665, 34853}


@dataclass
class Page:
    """One directory of the file, and where its pixels are among the document's pictures."""

    picture: int
    plane: int
    shape: tuple[int, ...]
    coding: dict[str, Any]  # arguments of `TiffWriter.write`
    tags: Directory
    flip: Any = None  # bits to flip between the stored values and the picture's
    parent: int | None = None  # the page that this is a smaller version of
    dtype: Any = None  # of the picture, as it was read
    as_jpeg: dict[str, Any] | None = None  # what replaces part of `coding`, given a quality


@dataclass
class Source:
    """How a file was laid out."""

    dialect: Dialect
    pages: list[Page] = field(default_factory=list)
    cloud_optimised: bool = False


def with_history(tags: Directory, history: str) -> Directory:
    """With a line added to the tag ImageHistory, after any that it has."""
    if not history:
        return tags
    earlier = tags.get(HISTORY)
    lines = [earlier.data.rstrip(b"\0")] if isinstance(earlier, Tag) else []
    return tags | {HISTORY: Tag(2, b"\n".join([*lines, history.encode()]) + b"\0")}


def append_directories(file: IO[bytes], dialect: Dialect, pages: list[Page]) -> None:
    """Write them at the end of a file, and make its header lead to them."""
    children: dict[int | None, list[tuple[int, int]]] = defaultdict(list)
    # Those below a page come first, since its directory points at them.
    for index in sorted(range(len(pages)), key=lambda n: -_depth(pages, n)):
        below = [offset for offset, _ in children.get(index, ())]
        tags = pages[index].tags | ({SUB_IMAGES: dialect.offsets(below)} if below else {})
        children[pages[index].parent].append(dialect.append(file, tags))
    link = dialect.pointer.size
    for offset, next_link in children[None]:
        dialect.link(file, link, offset)
        link = next_link


def _depth(pages: list[Page], index: int) -> int:
    parent = pages[index].parent
    return 0 if parent is None else 1 + _depth(pages, parent)
