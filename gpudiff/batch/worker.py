"""One file, one DICOM series or one Zarr store, from its source to temporary outputs.

This runs on a thread or on a Dask worker.
"""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from .. import files
from ..backends.protocol import BackendError
from ..files import staging
from ..files.conversion import as_floats, convert
from ..files.dicom import series
from ..files.document import Admit, Document
from ..files.formats import identify
from .discovery import Job
from .manifest import Stamp, stamp
from .recipe import Recipe
from .tasks import Filter, Record

IRREGULAR = "Its series is not a regular volume, so each of its slices is denoised alone."


class Unit(NamedTuple):
    """Files that are filtered together, which is more than one only for a DICOM series."""

    jobs: tuple[Job, ...]
    note: str | None = None


class Prepared(NamedTuple):
    """A result that is yet to be written. With no document, the source is already that result."""

    document: Document | None
    parameters: list[Record]
    notes: list[str]
    idle_flags: dict[str, str]


class Staged(NamedTuple):
    """A finished output that waits under a temporary name."""

    temporary: Path
    input: Stamp
    output: Stamp
    parameters: list[Record]
    notes: list[str]
    idle_flags: dict[str, str]


Outcomes = list[Staged | str]  # for each job of a unit: its output, or why there is none


def prepare(
    recipe: Recipe, sources: Sequence[Path], name: str, reserve: Admit | None = None
) -> list[Prepared]:
    """Read and filter one file, or the slices of one volume."""

    def reserve_all(pixels: int, size: int) -> None:
        if reserve:
            reserve(pixels * len(sources), size * len(sources))

    if format := identify(sources[0])[0]:
        recipe.check_format(format)
    read = partial(files.read, max_pixels=recipe.max_pixels, channel_axis=recipe.channel_axis)
    originals = [read(path, reserve=None if n else reserve_all) for n, path in enumerate(sources)]
    inputs = [as_floats(document) if recipe.dtype else document for document in originals]
    if isinstance(recipe.task, Filter) and recipe.format not in (None, inputs[0].format):
        # What the format cannot hold is better found out before the work.
        convert(inputs[0], recipe.format or "", allow_loss=recipe.allow_loss)
    before = series.join(inputs) if len(inputs) > 1 else inputs[0]
    after, parameters = recipe.task.apply(before, name, recipe.backend)
    idle = recipe.idle_flags(before if len(inputs) > 1 else originals[0], before.format)
    results = series.split(after, inputs) if len(inputs) > 1 else [after]
    notes = [note for record in parameters for note in record.pop("notes", ())][:1]
    if any(picture.pixels.dtype == bool for picture in after.pictures):
        notes.append("Bilevel images pass through unchanged.")
    documents = [_to_write(recipe, *pair) for pair in zip(originals, results, strict=True)]
    return [Prepared(d, parameters, notes + (d.notes if d else []), idle) for d in documents]


def _to_write(recipe: Recipe, before: Document, after: Document) -> Document | None:
    if recipe.format not in (None, after.format):
        return convert(after, recipe.format or "", allow_loss=recipe.allow_loss)
    # All files of a DICOM series must join the new series, also those that did not change.
    if not (recipe.quality or after.notes or after.format == "dicom") and _same_pixels(
        before, after
    ):
        return None  # Encoding again could only lose something.
    return replace(after, history=recipe.history())


def _same_pixels(before: Document, after: Document) -> bool:
    def same(a: np.ndarray, b: np.ndarray) -> bool:
        middle, floats = len(a) // 2, a.dtype.kind == "f"
        alike = a.dtype.name == b.dtype.name and np.array_equal(a[middle], b[middle], floats)
        return alike and np.array_equal(a, b, floats)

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
    recipe: Recipe, source: Path, destination: Path, unit: Unit, reserve: Admit | None = None
) -> Outcomes:
    """Do a unit. No file may stop the others, so each error becomes an outcome."""
    sources, first = [source / job.input for job in unit.jobs], unit.jobs[0]
    try:
        stamps = list(map(stamp, sources))
        staging.check_writable(destination / first.output)
        if sources[0].is_dir():
            from .streaming import stream

            folder, done = stream(recipe, sources[0], destination / first.output, reserve)
            return [Staged(folder, stamps[0], stamp(folder), *done[1:])]
        prepared = prepare(recipe, sources, first.input, reserve)
    except BackendError:
        raise  # A backend that was asked for by name would fail every file alike.
    except Exception as error:
        if len(sources) == 1:
            return [explain(error)]
        # One bad slice must not cost the rest of its series.
        return [
            process(recipe, source, destination, Unit((job,), IRREGULAR), reserve)[0]
            for job in unit.jobs
        ]
    outcomes: Outcomes = []
    for job, path, original, done in zip(unit.jobs, sources, stamps, prepared, strict=True):
        try:
            temporary = staging.stage(
                destination / job.output, partial(emit, recipe, path, done.document)
            )
            notes = done.notes + ([unit.note] if unit.note else [])
            outcomes.append(
                Staged(
                    temporary, original, stamp(temporary), done.parameters, notes, done.idle_flags
                )
            )
        except Exception as error:
            outcomes.append(explain(error))
    return outcomes


def explain(error: Exception) -> str:
    """An error as one sentence for the user."""
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}. Put that right, and run the same command again."
    if isinstance(error, MemoryError) and "GPU" not in str(error):
        return "It does not fit in memory. Lower --workers, or convert it to Zarr and stream it."
    ours = isinstance(error, ValueError | staging.WriteError | BackendError | MemoryError)
    return str(error) if ours else f"{type(error).__name__}: {error}"
