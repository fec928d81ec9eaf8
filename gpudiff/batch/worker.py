"""One file, from its source to a temporary output. This runs on a thread or a Dask worker."""

import os
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .. import files
from ..files import staging
from ..files.conversion import convert
from ..files.document import Admit, Document
from ..files.formats import format_of_name
from ..settings import parameters as p
from .manifest import Stamp, stamp
from .tasks import Record, Task


@dataclass
class Recipe:
    """What to do to each file, and how to write it."""

    task: Task
    format: str | None = None
    quality: int | None = p.QUALITY.default
    allow_loss: bool = False
    channel_axis: int | str | None = "auto"
    max_pixels: int = p.MAX_PIXELS.default
    backend: str = p.BACKEND.default

    def __post_init__(self) -> None:
        if self.format is not None:
            self.format = p.FORMAT.check(format_of_name(f".{self.format}")[0] or self.format)
        self.quality = p.QUALITY.check(self.quality)
        self.max_pixels = p.MAX_PIXELS.check(self.max_pixels)
        self.backend = p.BACKEND.check(self.backend)

    def settings(self) -> Record:
        """All that decides an output."""
        names = ("format", "quality", "allow_loss", "channel_axis")
        return self.task.settings() | {name: getattr(self, name) for name in names}


class Staged(NamedTuple):
    """A finished output that waits under a temporary name."""

    temporary: Path
    input: Stamp
    output: Stamp
    parameters: list[Record]
    notes: list[str]


def prepare(
    recipe: Recipe, source: Path, name: str, reserve: Admit | None = None
) -> tuple[Document | None, list[Record], list[str]]:
    """The document to write, or None if the source is already that; its parameters; notes."""
    limits = {"max_pixels": recipe.max_pixels, "channel_axis": recipe.channel_axis}
    before = files.read(source, reserve=reserve, **limits)  # type: ignore[arg-type]
    after, parameters = recipe.task.apply(before, name, recipe.backend)
    notes = []
    if any(picture.pixels.dtype == bool for picture in after.pictures):
        notes.append("Bilevel images pass through unchanged.")
    if recipe.format not in (None, after.format):
        after = convert(after, recipe.format or "", allow_loss=recipe.allow_loss)
    elif not (recipe.quality or after.notes) and _same_pixels(before, after):
        return None, parameters, notes  # Encoding again could only lose something.
    return after, parameters, notes + after.notes


def _same_pixels(before: Document, after: Document) -> bool:
    def same(a: np.ndarray, b: np.ndarray) -> bool:
        middle, floats = len(a) // 2, a.dtype.kind == "f"
        return np.array_equal(a[middle], b[middle], floats) and np.array_equal(a, b, floats)

    return all(
        same(a.pixels, b.pixels) for a, b in zip(before.pictures, after.pictures, strict=True)
    )


def emit(recipe: Recipe, source: Path, document: Document | None, file: IO[bytes]) -> None:
    """Write what `prepare` gave."""
    if document:
        files.write(document, file, recipe.quality)
        return
    with source.open("rb") as original:
        shutil.copyfileobj(original, file)


def process(
    recipe: Recipe, source: Path, name: str, target: Path, reserve: Admit | None = None
) -> Staged | str:
    """The staged output, or the reason why there is none."""
    try:
        original = stamp(source)
        document, parameters, notes = prepare(recipe, source, name, reserve)
        temporary = staging.stage(target, partial(emit, recipe, source, document))
        return Staged(temporary, original, stamp(temporary), parameters, notes)
    except Exception as error:  # No file may stop the others.
        return explain(error)


def explain(error: Exception) -> str:
    """An error as one sentence for the user."""
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}. Put that right, and run the same command again."
    if isinstance(error, MemoryError):
        return "It does not fit in memory. Lower --workers, or convert it to Zarr and stream it."
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
