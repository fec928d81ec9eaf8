"""Applying an operation to a file's pictures: by image, volume or series, to their colours only."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import scratch
from ..arrays.checking import inspect
from ..arrays.image import Image, rounded_to
from ..formats import joining
from ..formats.document import Document, FileError, Picture
from ..formats.units import relative
from .stacks import Roles, Stacking


class View(NamedTuple):
    """Part of a picture, masked where it is transparent, has no data, or must be kept."""

    values: np.ndarray
    axes: str  # as in the API, and ending in YXC
    spacing: tuple[float, ...] | None  # relative to the finest, so that no unit of length matters
    picture: Picture
    timed: bool = False  # The file says that its first axis is time.

    def image(self) -> Image:
        """The values, with what the file states about them."""
        frames: Literal["repeats", "slices"] = "repeats" if self.timed else "slices"
        facts = (
            self.picture.facts._replace(frames=frames) if "N" in self.axes else self.picture.facts
        )
        return replace(inspect(self.values, "auto", axes=self.axes), facts=facts)

    @contextmanager
    def taken(self, target: np.ndarray) -> Iterator[tuple["View", np.ndarray]]:
        """The view without the planes that were never taken, and an array for its result."""
        masked: Any = np.ma.getmask(self.values)
        blank = masked.all((-3, -2, -1)) if masked is not np.ma.nomask else np.zeros((), bool)
        if not blank.any() or blank.all():
            yield self, target
            return
        axes = range(blank.ndim)
        wanted = [np.flatnonzero(~blank.all(tuple(n for n in axes if n != a))) for a in axes]
        view = self._replace(values=self.values[np.ix_(*wanted)])
        if "Z" in self.axes and len(wanted[-1]) > 1:
            depth, *across = self.spacing or (1.0, 1.0, 1.0)
            view = view._replace(spacing=(depth * float(np.diff(wanted[-1]).mean()), *across))
        result = np.empty(view.values.shape, target.dtype)
        yield view, result
        target[...] = np.ma.getdata(self.values)
        target[np.ix_(*wanted)] = result


# It fills an array of the piece's shape and type.
Operation = Callable[[View, np.ndarray], None]


def transform(document: Document, operation: Operation, stacking: Stacking) -> Document:
    """The document with each piece replaced by the operation's result. Bilevel pictures stay."""
    stacks = _stacks(document, stacking)
    results = [_transformed(picture, operation, stacking) for picture in stacks]
    each = results if len(stacks) == len(document.pictures) else results[0]
    changed = [replace(p, pixels=pixels) for p, pixels in zip(document.pictures, each, strict=True)]
    return replace(document, pictures=changed)


def count_pieces(document: Document, stacking: Stacking) -> int:
    """How many times `transform` calls its operation. It raises what that would."""
    pictures = [
        stacking.renamed(p)
        for p in _stacks(document, stacking, fill=False)
        if p.pixels.dtype != bool
    ]
    return sum(len(_views(p.pixels, p, stacking.roles(p))) for p in pictures)


def _stacks(document: Document, stacking: Stacking, *, fill: bool = True) -> list[Picture]:
    """The pictures, or their pages as one stack if they belong together."""
    pictures = document.pictures
    first = document.pictures[0]
    if stacking.axes:
        asked = not stacking.letters(first)
    else:
        bands = stacking.joint and "S" not in first.axes
        asked = (bands or stacking.stack in ("volume", "series")) and not first.stack_axes
    if len(pictures) == 1 or (document.separate and not stacking.axes):
        return pictures
    if len(set(map(joining.kind, pictures))) > 1:
        if asked:
            what = "stack" if stacking.stack == "auto" else stacking.stack
            raise FileError(
                f"Its pages differ in size or type, so they are no {what}. "
                f"Leave out {'--axes' if stacking.axes else '--stack'}."
            )
        return pictures
    if not (asked or first.duration):
        return pictures
    shape = (len(pictures), *first.pixels.shape)
    pages = np.broadcast_to(first.pixels, shape)
    if fill:
        pages = np.stack([p.pixels for p in pictures], out=scratch.empty(shape, pages.dtype))
    return [joining.stack(pictures, pages, "T" if first.duration else "Q")]


def pieces(picture: Picture, stack: str) -> Iterator[View]:
    """Each single image or volume of a picture."""
    return _pieces(picture, Roles(depth=Stacking(stack).roles(picture).depth))


def first_of(document: Document, stacking: Stacking) -> View:
    """The first piece that `transform` would meet, or the first frame of one file of several."""
    if stacking.axes and len(document.pictures) == 1 and not stacking.letters(document.pictures[0]):
        stacking = Stacking()
    return next(all_of(document, stacking))


def all_of(document: Document, stacking: Stacking) -> Iterator[View]:
    """The pieces that `transform` would meet."""
    for picture in map(stacking.renamed, _stacks(document, stacking)):
        yield from _pieces(picture, stacking.roles(picture))


def _pieces(picture: Picture, roles: Roles) -> Iterator[View]:
    axes = "".join(a for a, n in zip("NTZ", _in_order(roles), strict=True) if n is not None) + "YXC"
    spacing = relative(picture.spacing) if "Z" in axes else None
    timed = roles.frames is not None and picture.stack_axes[roles.frames] == "T"
    kept = None if picture.kept is None else _views(picture.kept, picture, roles)
    for n, planes in enumerate(_views(picture.pixels, picture, roles)):
        values = _colours(planes, picture)
        masks = [] if kept is None else [_colours(kept[n], picture)]
        if picture.nodata is not None:
            masks.append(picture.is_nodata(values))
        if picture.alpha is not None and not planes[..., picture.alpha].all():
            masks.append(np.broadcast_to(planes[..., picture.alpha, None] == 0, values.shape))
        if masks := [mask for mask in masks if mask.any()]:
            values = np.ma.MaskedArray(values, np.any(masks, 0))
        yield View(values, axes, spacing, picture, timed)


def _in_order(roles: Roles) -> tuple[int | None, ...]:
    return roles.frames, roles.time, roles.depth


def _colours(planes: np.ndarray, picture: Picture) -> np.ndarray:
    return planes if picture.alpha is None else np.delete(planes, picture.alpha, -1)


def _views(values: np.ndarray, picture: Picture, roles: Roles) -> list[np.ndarray]:
    """For each piece, a view of an array that has a value for each of the picture's."""
    if values.shape != picture.pixels.shape:
        values = np.broadcast_to(values, picture.pixels.shape)
    planes = replace(picture, pixels=values).planes()
    inner = [axis for axis in _in_order(roles) if axis is not None]
    planes = np.moveaxis(planes, inner, range(-3 - len(inner), -3))
    return [planes[index] for index in np.ndindex(planes.shape[: -3 - len(inner)])]


def _transformed(stored: Picture, operation: Operation, stacking: Stacking) -> np.ndarray:
    if stored.pixels.dtype == bool:
        return stored.pixels
    if np.ndim(stored.unit):
        return _as_real_values(stored, operation, stacking)
    result = scratch.empty_like(stored.pixels)
    picture = stacking.renamed(stored)
    target = stacking.renamed(replace(stored, pixels=result))
    roles = stacking.roles(picture)
    views = (_views(each.pixels, picture, roles) for each in (picture, target))
    for piece, before, after in zip(_pieces(picture, roles), *views, strict=True):
        given = np.ma.getdata(piece.values)
        values = after if picture.alpha is None else np.empty_like(given)
        operation(piece, values)
        if picture.white:
            np.minimum(values, picture.white, out=values)
        if picture.nodata is not None:  # A valid pixel must not turn into the no-data value.
            np.copyto(values, given, where=picture.is_nodata(values))
        if picture.alpha is not None:
            alpha = before[..., picture.alpha]
            if picture.premultiplied:
                values = np.minimum(values, np.maximum(alpha[..., None], given))
            after[...] = np.insert(values, picture.alpha, alpha, -1)
    return result


def _as_real_values(picture: Picture, operation: Operation, stacking: Stacking) -> np.ndarray:
    """Frames that are stored on scales of their own can be compared only as what they stand for."""
    real = picture.real_values().astype(np.float32)
    plain = replace(picture, pixels=real, unit=1.0, zero=0.0, nodata=None, white=None)
    result = _transformed(plain, operation, stacking)
    changed = (result != real) & ~np.isnan(result)
    stored = np.where(changed, (result - picture.zero) / picture.unit, picture.pixels)
    stored = rounded_to(stored, picture.pixels.dtype)
    if picture.nodata is not None:
        np.copyto(stored, picture.pixels, where=picture.is_nodata(stored))
    return stored
