"""Reading a unit's files, and joining those that make a stack."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .. import formats
from ..arrays import scratch
from ..formats import joining
from ..formats.conversion import as_floats, convert
from ..formats.document import Document, FileError, Picture, SizeCheck
from ..formats.joining import Group
from ..formats.table import identify
from .recipe import Recipe
from .tasks import Filter


@dataclass
class Stack:
    """Documents by their names, and the one document that they are filtered as."""

    members: dict[str, Document]
    whole: Document

    def split(self, result: Document) -> Iterator[Document]:
        """Each member, with its part of the result."""
        if len(self.members) == 1:
            yield result
            return
        shape = next(iter(self.members.values())).pictures[0].pixels.shape
        frames = result.pictures[0].pixels.reshape(-1, *shape)
        for document, pixels in zip(self.members.values(), frames, strict=True):
            picture = document.pictures[0]
            white = None if pixels.dtype.kind == "f" else picture.white
            yield replace(document, pictures=[replace(picture, pixels=pixels, white=white)])


def read(recipe: Recipe, path: Path, reserve: SizeCheck | None) -> Document:
    """Read a file. What its result's format cannot hold is better found out before the work."""
    if format := identify(path)[0]:
        recipe.check_format(format)
    document = formats.read(
        path, recipe.max_pixels, recipe.channel_axis, recipe.stacking.axes, reserve
    )
    if not isinstance(recipe.task, Filter):
        if document.develop:
            raise FileError(
                "It is a camera raw file. Develop it first, with `gpudiff batch --format`."
            )
    elif not document.develop and recipe.format not in (None, document.format):
        convert(
            as_floats(document) if recipe.dtype else document,
            recipe.format or "",
            allow_loss=recipe.allow_loss,
        )
    return document


def alone(name: str, document: Document) -> Stack:
    """A file by itself."""
    return Stack({name: document}, document)


def read_group(
    recipe: Recipe, folder: Path, group: Group, reserve: SizeCheck | None
) -> Iterator[Stack | tuple[str, Exception]]:
    """The stacks in a group, and each file that cannot be read, which costs the others nothing."""
    piles: dict[object, tuple[scratch.Pile, dict[str, Document]]] = {}

    def reserve_all(pixels: int, size: int) -> None:
        if reserve and not piles:
            reserve(pixels * len(group.names), size * len(group.names))

    for name in group.names:
        try:
            document = read(recipe, folder / name, reserve_all)
        except Exception as error:
            yield name, error
            continue
        if not _is_a_layer(recipe, document, group):
            yield alone(name, document)
            continue
        pixels = document.pictures[0].pixels
        if (kind := joining.kind(document.pictures[0])) not in piles:
            large = scratch.is_large((len(group.names), *pixels.shape), pixels.dtype)
            piles[kind] = scratch.Pile(in_memory=not large), {}
        pile, members = piles[kind]
        pile.add(pixels)
        # Its shape is all that is needed until the pile is whole.
        document.pictures[0].pixels = np.broadcast_to(np.zeros((), pixels.dtype), pixels.shape)
        members[name] = document
    for pile, members in piles.values():
        yield from _stacks(group, members, pile.stacked())


def _is_a_layer(recipe: Recipe, document: Document, group: Group) -> bool:
    """Whether a file is one slice or time point, and not a whole recording."""
    picture = document.pictures[0]
    stacking = recipe.stacking
    if (
        len(document.pictures) > 1
        or np.ndim(picture.unit)
        or (stacking.axes and stacking.letters(picture))
    ):
        return False
    own = set(picture.stack_axes.values()) - {"C"}
    return (
        not own
        or group.axes != "T"
        or bool(stacking.axes)
        or (own == {"Z"} and bool(picture.spacing))
    )


def _stacks(group: Group, members: dict[str, Document], pixels: np.ndarray) -> Iterator[Stack]:
    for document, own in zip(members.values(), pixels, strict=True):
        document.pictures[0].pixels = own
    start = 0
    for part in group.without([name for name in group.names if name not in members]):
        documents = {name: members[name] for name in part.names}
        first = members[part.names[0]]
        layers = pixels[start : start + len(documents)]
        start += len(documents)
        if len(documents) == 1:
            yield alone(part.names[0], first)
            continue
        layers = layers.reshape(-1, part.length, *layers.shape[1:]) if part.length else layers
        pictures: list[Picture] = [document.pictures[0] for document in documents.values()]
        whole = joining.stack(pictures, layers, part.axes)
        whole.spacing = part.spacing or whole.spacing
        yield Stack(documents, Document(first.format, [whole]))
