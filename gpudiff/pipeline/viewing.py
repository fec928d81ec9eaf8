"""Reading a file to look at it or measure it, not to write it again."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats import read
from ..formats.conversion import upright
from ..formats.document import Document, FileError, Picture
from ..formats.ifd import orientation
from ..formats.table import is_read_as_video
from ..formats.video.reading import opening
from .stacks import Stacking
from .views import View, first_of, pieces

Channel = tuple[str, View]  # with its name


def pictures(path: Path, channel_axis: int | str | None = "auto") -> list[Picture]:
    """A file's pictures, the right way up. An error names the file."""
    return _upright(document_of(path, channel_axis)).pictures


def document_of(path: Path, channel_axis: int | str | None, axes: str | None = None) -> Document:
    """A file as it is stored. An error names it."""
    if not path.is_file():
        raise ValueError(
            f"{path} {'is a folder; give one image' if path.is_dir() else 'does not exist'}."
        )
    try:
        return read(path, channel_axis=channel_axis, axes=axes)
    except FileError as error:
        raise FileError(f"{path}: {error}") from error


def _upright(document: Document) -> Document:
    if document.develop:
        document = document.develop(document, 8)
    turned = [upright(p, orientation(document.metadata.exif)) for p in document.pictures]
    for picture in turned:
        if picture.pixels.dtype == bool:
            picture.pixels = picture.pixels * np.uint8(255)
    return replace(document, pictures=turned)


def shown(document: Document) -> View:
    """A document's first image or volume, the right way up."""
    return next(pieces(_upright(document).pictures[0], "auto"))


def first_piece(path: Path, channel_axis: int | str | None = "auto") -> View:
    """A file's first image or volume, the right way up."""
    return shown(document_of(path, channel_axis))


def channels(path: Path, stacking: Stacking, channel_axis: int | str | None) -> list[Channel]:
    """The channels of a file's first image, volume or series, or of a video's first frames."""
    if is_read_as_video(path):
        return [("", first_of(opening(path), Stacking("series")))]
    document = _upright(document_of(path, channel_axis, stacking.axes))
    first = document.pictures[0]
    views = []
    if "C" in first.axes and not stacking.axes:
        axis = first.axes.index("C")
        for plane in np.split(first.pixels, first.pixels.shape[axis], axis):
            one = replace(first, pixels=plane, kept=None)
            views.append(first_of(replace(document, pictures=[one]), stacking))
    else:
        views.append(first_of(document, stacking))
    samples = views[0].values.shape[-1]
    if len(views) == 1 and samples not in (1, 3) and not first.cmyk:
        views = [views[0]._replace(values=views[0].values[..., n, None]) for n in range(samples)]
    numbered = [f"Channel {n + 1}" for n in range(len(views))]
    names = first.channel_names if len(first.channel_names) == len(views) else numbered
    return [
        (name or number, view) for name, number, view in zip(names, numbered, views, strict=True)
    ]
