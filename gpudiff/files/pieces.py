"""Applying an operation to a file's pictures: by image or volume, and to their colours only."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .document import Document, FileError, Picture


class Piece(NamedTuple):
    """An image or volume as (*spatial, channels), masked where it is transparent or has no data."""

    values: np.ndarray
    spacing: tuple[float, ...] | None  # relative to the finest, so that no unit of length matters
    picture: Picture


Operation = Callable[[Piece], np.ndarray]


def transform(document: Document, operation: Operation, stack: str) -> Document:
    """The document with each piece replaced by the operation's result. Bilevel pictures stay."""
    pictures = document.pictures
    if stack == "volume" and len(pictures) > 1:
        if len({(p.pixels.shape, p.pixels.dtype, p.axes) for p in pictures}) > 1:
            raise FileError(
                "Its pages differ in size or type, so they are no volume. Leave out --stack."
            )
        pages = np.stack([picture.pixels for picture in pictures])
        joined = replace(pictures[0], pixels=pages, axes="Q" + pictures[0].axes)
        results = list(_transformed(joined, operation, stack))
    else:
        results = [_transformed(picture, operation, stack) for picture in pictures]
    changed = [replace(p, pixels=pixels) for p, pixels in zip(pictures, results, strict=True)]
    return replace(document, pictures=changed)


def pieces(picture: Picture, stack: str) -> Iterator[Piece]:
    """The parts of a picture that are filtered apart."""
    for planes in _views(picture, stack):
        values = planes if picture.alpha is None else np.delete(planes, picture.alpha, -1)
        hidden = None if picture.nodata is None else picture.is_nodata(values)
        if picture.alpha is not None and not planes[..., picture.alpha].all():
            clear = np.broadcast_to(planes[..., picture.alpha, None] == 0, values.shape)
            hidden = clear if hidden is None else hidden | clear
        if hidden is not None and hidden.any():
            values = np.ma.MaskedArray(values, hidden)
        yield Piece(values, relative(picture.spacing) if values.ndim == 4 else None, picture)


def relative(steps: Sequence[float] | None) -> tuple[float, ...] | None:
    """A file's spacing over its finest one, or None if it makes no sense."""
    if not steps or not all(0 < step < np.inf for step in steps):
        return None
    return tuple(round(float(step / min(steps)), 6) for step in steps)


def count_pieces(document: Document, stack: str) -> int:
    """How many times `transform` calls its operation."""
    counts = [len(_views(p, stack)) for p in document.pictures if p.pixels.dtype != bool]
    return max(counts, default=0) if stack == "volume" and len(counts) > 1 else sum(counts)


def _views(picture: Picture, stack: str) -> list[np.ndarray]:
    """Views of (y, x, samples), or of (z, y, x, samples) if the picture is to be a volume."""
    planes, axes = picture.planes(), picture.axes.replace("S", "")[:-2]
    deep = [n for n, letter in enumerate(axes) if planes.shape[n] > 1 and letter != "C"]
    named = [n for n in deep if axes[n] == "Z"]
    depth = {"auto": named, "volume": named or deep, "frames": []}[stack][-1:]
    if depth:
        planes = np.moveaxis(planes, depth[0], -4)
    return [planes[index] for index in np.ndindex(planes.shape[: len(axes) - len(depth)])]


def _transformed(picture: Picture, operation: Operation, stack: str) -> np.ndarray:
    if picture.pixels.dtype == bool:
        return picture.pixels
    result = replace(picture, pixels=np.empty_like(picture.pixels))
    views = zip(_views(picture, stack), _views(result, stack), strict=True)
    for piece, (before, after) in zip(pieces(picture, stack), views, strict=True):
        values = np.ma.getdata(operation(piece))
        if picture.white:
            values = np.minimum(values, picture.white)
        if picture.nodata is not None:  # A valid pixel must not turn into the no-data value.
            values = np.where(picture.is_nodata(values), np.ma.getdata(piece.values), values)
        if picture.alpha is None:
            if values.shape == picture.pixels.shape and picture.axes[-1] == "S":
                return values
            after[...] = values
            continue
        alpha = before[..., picture.alpha]
        if picture.premultiplied:
            values = np.minimum(values, np.maximum(alpha[..., None], np.ma.getdata(piece.values)))
        after[...] = np.insert(values, picture.alpha, alpha, -1)
    return result.pixels
