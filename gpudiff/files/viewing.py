"""Reading a file to look at it or measure it, not to write it again."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from . import read
from .conversion import upright
from .document import Document, FileError, Picture
from .formats import is_read_as_video
from .ifd import orientation
from .pieces import View, first_of, pieces
from .stacks import Stacking
from .video.reading import opening


def pictures(path: Path, channel_axis: int | str | None = "auto") -> list[Picture]:
    """A file's pictures, the right way up. An error names the file."""
    return _upright(path, channel_axis).pictures


def _upright(path: Path, channel_axis: int | str | None, axes: str | None = None) -> Document:
    if not path.is_file():
        raise ValueError(
            f"{path} {'is a folder; give one image' if path.is_dir() else 'does not exist'}."
        )
    try:
        document = read(path, channel_axis=channel_axis, axes=axes)
    except FileError as error:
        raise FileError(f"{path}: {error}") from error
    if document.develop:
        document = document.develop(document, 8)
    turned = [upright(p, orientation(document.metadata.exif)) for p in document.pictures]
    for picture in turned:
        if picture.pixels.dtype == bool:
            picture.pixels = picture.pixels * np.uint8(255)
    return replace(document, pictures=turned)


def first_piece(path: Path, channel_axis: int | str | None = "auto") -> View:
    """A file's first image or volume."""
    return next(pieces(pictures(path, channel_axis)[0], "auto"))


def first_stack(path: Path, stacking: Stacking, channel_axis: int | str | None) -> View:
    """A file's first image, volume or series, as a batch takes it. Of a video, its opening."""
    if is_read_as_video(path):
        return first_of(opening(path), Stacking("series"))
    return first_of(_upright(path, channel_axis, stacking.axes), stacking)
