"""One file, one stack of files, one video or one Zarr store, from its source to temporary outputs.

This runs on a thread or on a Dask worker.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .. import formats
from ..arrays import scratch
from ..backends import BackendError
from ..formats import provenance
from ..formats.conversion import as_floats, convert
from ..formats.document import Document, FileError, SizeCheck
from ..formats.table import FORMATS, is_zipped
from ..pipeline import staging
from ..pipeline.documents import advise_on_channels
from ..settings.naming import as_flags
from . import reading, videos
from .manifest import Stamp, stamp, stamp_unread
from .reading import Stack
from .recipe import Recipe
from .results import Details
from .tasks import Filter
from .units import Unit


class Staged(NamedTuple):
    """A finished output that waits under a temporary name."""

    temporary: Path
    input: Stamp
    output: Stamp
    details: Details
    together: str  # the unit's fingerprint


Outcomes = list[Staged | str]  # for each job of a unit: its output, or why there is none


def results(recipe: Recipe, stack: Stack, name: str) -> Iterator[tuple[Document | None, Details]]:
    """Each member's result, yet to be written. With no document, the source is already that."""
    before = as_floats(stack.whole) if recipe.dtype else stack.whole
    after, records = recipe.task.apply(before, name, recipe.backend)
    idle = recipe.idle_flags(stack.whole, before.format, records)
    # Notes that differ only in a figure say the same.
    all_notes = (note for record in records for note in record.pop("notes", ()))
    notes = list({re.sub(r"[-+]\d+%", "", note): note for note in all_notes}.values())
    if any(picture.pixels.dtype == bool for picture in after.pictures):
        notes.append("Bilevel images pass through unchanged.")
    members = len(stack.members)
    for n, (original, result) in enumerate(
        zip(stack.members.values(), stack.split(after), strict=True)
    ):
        document = _to_write(recipe, original, result)
        yield document, Details(records_of(records, n, members), notes + original.remarks, idle)


def records_of(records: list[dict[str, Any]], n: int, members: int) -> list[dict[str, Any]]:
    """Those of a stack's n-th member. A record may be for one member, for several or for all."""
    return records[n * len(records) // members : -(-(n + 1) * len(records) // members)]


def _to_write(recipe: Recipe, before: Document, after: Document) -> Document | None:
    if recipe.format not in (None, after.format):
        converted = convert(after, recipe.format or "", allow_loss=recipe.allow_loss)
        developed = as_floats(converted) if after.develop and recipe.dtype else converted
        return replace(developed, history=provenance.extended(converted.history, recipe.history()))
    derived = FORMATS[after.format].always_rewritten and not after.pictures[0].not_measured
    renewed = recipe.applies_quality(after) or derived or not after.copyable
    if not renewed and _same_pixels(before, after):
        return None  # Encoding again could only lose something.
    return replace(after, history=recipe.history())


def _as_written(details: Details, document: Document | None) -> Details:
    """With what writing a document cost, and the mark of a file that is no copy of its source."""
    if document is None:
        return details
    records = [
        each | {"rewritten": True} if each.get("copied") else each for each in details.parameters
    ]
    return details._replace(parameters=records, notes=details.notes + document.notes)


def _same_pixels(before: Document, after: Document) -> bool:
    def same(a: np.ndarray, b: np.ndarray) -> bool:
        step = max(len(a) // 16, 1) if a.nbytes < 1 << 26 else 1
        parts = [slice(n, n + step) for n in (len(a) // 2, *range(0, len(a), step))]
        floats = a.dtype.kind == "f"
        return a.dtype.name == b.dtype.name and all(
            np.array_equal(a[n], b[n], floats) for n in parts
        )

    return all(
        same(a.pixels, b.pixels) for a, b in zip(before.pictures, after.pictures, strict=True)
    )


def emit(recipe: Recipe, source: Path, document: Document | None, file: IO[bytes]) -> None:
    """Write one of the `results`."""
    if document:
        formats.write(document, file, recipe.quality)
    else:
        staging.copy_into(source, file)


def process(
    recipe: Recipe, source: Path, destination: Path, unit: Unit, reserve: SizeCheck | None = None
) -> Outcomes:
    """Do a unit. No file may stop the others, so each error becomes an outcome."""
    outputs = {job.input: destination / job.output for job in unit.jobs}
    outcomes: dict[str, Staged | str] = {}
    stamps: dict[str, Stamp] = {}
    identify = stamp_unread if unit.named_by_user else stamp
    for name in outputs:
        with failing(outcomes, name):
            stamps[name] = identify(source / name)
    together = unit.fingerprint([each.sha256 for each in stamps.values()])

    def staged(name: str, temporary: Path, details: Details) -> None:
        notes = details.notes + ([unit.group.note] if unit.group and unit.group.note else [])
        outcomes[name] = Staged(
            temporary, stamps[name], identify(temporary), details._replace(notes=notes), together
        )

    first = unit.jobs[0].input
    with failing(outcomes, *outputs), scratch.beside(outputs[first]):
        staging.check_writable(outputs[first])
        if (source / first).is_dir():
            from .streaming import stream

            staged(first, *stream(recipe, source / first, outputs[first], reserve))
            return [outcomes[first]]
        if unit.video:
            staged(first, *videos.stream(recipe, source / first, outputs[first], reserve))
            return [outcomes[first]]
        for stack in stacks(recipe, source, unit, reserve, outcomes):
            with failing(outcomes, *stack.members):
                each = results(recipe, stack, "" if unit.named_by_user else first)
                for name, (document, details) in zip(stack.members, each, strict=True):
                    with failing(outcomes, name):
                        if name == first:
                            _advise(recipe, stack.whole, source / name, details.parameters)
                        if (zipped := is_zipped(outputs[name].name)) != is_zipped(name):
                            document = replace(document or stack.members[name], zipped=zipped)
                        write = partial(emit, recipe, source / name, document)
                        temporary = staging.stage(outputs[name], write)
                        staged(name, temporary, _as_written(details, document))
    return [outcomes[name] for name in outputs]


def _advise(recipe: Recipe, document: Document, path: Path, records: list[dict[str, Any]]) -> None:
    """A diffusion scan has the weighting of each volume in a file beside it."""
    if isinstance(task := recipe.task, Filter):
        scan = Path(str(path).removesuffix(".gz")).with_suffix(".bval").exists()
        advise_on_channels(document, task.choice, task.stacking, records, scan=scan)


def stacks(
    recipe: Recipe, source: Path, unit: Unit, reserve: SizeCheck | None, outcomes: dict[str, Any]
) -> Iterator[Stack]:
    """Read a unit. Why a file of several cannot be read is put among the `outcomes`."""
    if not unit.group:
        name = unit.jobs[0].input
        yield reading.alone(name, reading.read(recipe, source / name, reserve))
        return
    for found in reading.read_group(recipe, source, unit.group, reserve):
        if isinstance(found, Stack):
            yield found
        else:
            outcomes.setdefault(found[0], explain(found[1]))


@contextmanager
def failing(outcomes: dict[str, Any], *names: str) -> Iterator[None]:
    """An error becomes the outcome of those of the files that have none yet."""
    try:
        with as_flags():
            yield
    except BackendError:
        raise  # A backend that was asked for by name would fail every file alike.
    except Exception as error:
        for name in names:
            outcomes.setdefault(name, explain(error))


def explain(error: Exception) -> str:
    """An error as one sentence for the user."""
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}. Put that right, and run the same command again."
    if isinstance(error, MemoryError) and "GPU" not in str(error):
        return "It does not fit in memory. Lower --workers, or convert it to Zarr and stream it."
    # A library's own ValueError is no whole sentence.
    ours = isinstance(error, FileError | staging.WriteError | BackendError | MemoryError)
    if ours or (isinstance(error, ValueError) and str(error).endswith(".")):
        return str(error)
    return (
        f"gpudiff met a fault of its own on it ({type(error).__name__}: {error}). Nothing was "
        "written. Please report that, with the file if you can."
    )
