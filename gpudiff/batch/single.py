"""One file to a name of the user's choice, with no manifest."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from .. import files
from ..backends import progress, selection
from ..backends.protocol import BackendError
from ..files import staging
from ..files.document import Admit
from ..files.formats import FORMATS, format_of_name, identify
from ..files.zarr import is_store
from . import worker
from .engine import Schedule, idle_warnings
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary
from .tasks import Filter


def run_file(
    recipe: Recipe, source: Path, target: Path, schedule: Schedule, meter: Meter
) -> Summary:
    """Do a file or a Zarr store. The format follows the target's suffix."""
    started, store = time.perf_counter(), is_store(source) and isinstance(recipe.task, Filter)
    check_paths(source, target, overwrite=schedule.overwrite)
    if source.is_dir() and not store:
        raise ValueError(f"{source} is a folder. Use `gpudiff batch` for folders.")
    if store and (named := recipe.format or format_of_name(target.name)[0]):
        raise ValueError(
            f"A Zarr store is written only as Zarr, not as {named}. End the output's name in .zarr."
        )
    recipe = recipe if store else _with_format(recipe, source, target)
    selection.select(recipe.backend)
    result, warnings = FileResult(str(source), str(target), "planned"), []
    if not schedule.dry_run:
        meter.expect({"": 1}, 1)
        try:
            with progress.listening(partial(meter.advanced, "")):
                done = _write(recipe, source, target, lambda pixels, _: meter.opened("", pixels))
            result = replace(
                result, status="done", notes=tuple(done.notes), parameters=tuple(done.parameters)
            )
            warnings = idle_warnings([done.idle_flags])
        except BackendError:
            raise
        except Exception as error:
            result = replace(result, status="failed", error=worker.explain(error))
    seconds = time.perf_counter() - started
    return Summary(recipe.settings()["method"], 0, seconds, [result], warnings=warnings)


def _write(recipe: Recipe, source: Path, target: Path, opened: Admit) -> worker.Prepared:
    staging.check_writable(target)
    if source.is_dir():
        from .streaming import stream

        folder, done = stream(recipe, source, target, opened)
        staging.put_in_place(folder, target)
        return done
    (done,) = worker.prepare(recipe, [source], "", opened)
    zipped, document = target.suffix.lower() == ".gz", done.document
    if zipped != (source.suffix.lower() == ".gz") and not document:
        document = files.read(source, max_pixels=recipe.max_pixels)
    if document and hasattr(document.native, "zipped"):
        document.native = document.native._replace(zipped=zipped)
    staging.publish(target, partial(worker.emit, recipe, source, document))
    return done


def check_paths(source: Path, target: Path, *, overwrite: bool) -> None:
    """Refuse a missing source, and a target that is the source or is not ours to replace."""
    if not source.exists():
        raise ValueError(f"{source} does not exist.")
    here, there = source.resolve(), target.resolve()
    if here == there or (is_store(source) and (there in here.parents or here in there.parents)):
        raise ValueError(
            f"The output is the input, {source}. Inputs are never overwritten: choose another name."
        )
    if target.is_dir() and not (is_store(source) and is_store(target)):
        raise ValueError(
            f"{target} is a folder. Give the output's own name, such as {target / source.name}."
        )
    if os.path.lexists(target) and not overwrite:
        raise ValueError(f"{target} exists. Pass --overwrite to replace it.")


def _with_format(recipe: Recipe, source: Path, target: Path) -> Recipe:
    named, _ = format_of_name(target.name)
    if recipe.format and named and recipe.format != named:
        raise ValueError(
            f"--format is {recipe.format}, but {target.name} is named as {named}. Change one."
        )
    if (
        not (recipe.format or named)
        and target.suffix.lower() != source.suffix.lower()
        and not _bare_dicom(source, target)
    ):
        suffixes = ", ".join(format.suffixes[0] for format in FORMATS.values())
        raise ValueError(f"The name {target.name} gives no format. End it in one of {suffixes}.")
    # A file that is misnamed keeps its real format when the output is named like it.
    return (
        recipe
        if named == format_of_name(source.name)[0] and isinstance(recipe.task, Filter)
        else replace(recipe, format=recipe.format or named)
    )


def _bare_dicom(source: Path, target: Path) -> bool:
    """A DICOM file's name often has no suffix, or ends in part of a UID."""
    return not target.suffix[1:].isalpha() and identify(source)[0] == "dicom"
