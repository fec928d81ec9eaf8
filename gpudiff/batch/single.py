"""One file to a name of the user's choice, with no manifest."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..backends import progress, selection
from ..files import scratch, staging
from ..files.document import Admit
from ..files.formats import (
    FORMATS,
    VENDORS,
    VIDEO_ADVICE,
    format_of_name,
    identify,
    is_video,
    is_zipped,
    may_be_named,
    output_name,
)
from ..files.zarr import is_store
from . import reading, worker
from .discovery import Job
from .engine import Schedule, advice
from .meter import Meter
from .recipe import Recipe
from .results import Details, FileResult, Summary
from .tasks import Filter
from .units import Unit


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
    if isinstance(task := recipe.task, Filter):
        recipe = replace(recipe, task=replace(task, choice=replace(task.choice, one_file=True)))
    selection.select(recipe.backend)
    name, errors, idle = str(source), dict[str, str](), []
    result = FileResult(name, str(target), "planned")
    if schedule.dry_run:
        errors = worker.rehearse(recipe, Path(), Path(), Unit((Job(name, str(target)),)))
    else:
        meter.expect({"": 1}, 1)
        with (
            worker.failing(errors, name),
            progress.listening(partial(meter.advanced, "")),
            scratch.beside(target),
        ):
            parameters, notes, flags = _write(
                recipe, source, target, lambda pixels, _: meter.opened("", pixels)
            )
            result = replace(
                result, status="done", notes=tuple(notes), parameters=tuple(parameters)
            )
            if source.is_file():
                before, after = (path.stat().st_size for path in (source, target))
                result = replace(result, input_bytes=before, output_bytes=after)
            idle.append(flags)
    if errors:
        result = replace(result, status="failed", error=errors[name])
    seconds, warnings = time.perf_counter() - started, advice(recipe, [result], idle)
    return Summary(recipe.settings()["method"], 0, seconds, [result], warnings=warnings)


def _write(recipe: Recipe, source: Path, target: Path, opened: Admit) -> Details:
    staging.check_writable(target)
    if source.is_dir():
        from .streaming import stream

        folder, details = stream(recipe, source, target, opened)
        staging.put_in_place(folder, target)
        return details
    original = reading.read(recipe, source, opened)
    ((document, details),) = worker.results(recipe, reading.alone("", original), "")
    if is_zipped(target.name) != is_zipped(source.name):
        document = replace(document or original, zipped=is_zipped(target.name))
    staging.publish(target, partial(worker.emit, recipe, source, document))
    return details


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
    own = identify(source)[0]
    if not own and is_video(source.name):
        raise ValueError(f"{source}: {VIDEO_ADVICE}")
    if not (recipe.format or named) and own in VENDORS:
        raise ValueError(
            f"{own.upper()} is written as OME-TIFF. Name the output as in "
            f"{output_name(source.name, own, None)}."
        )
    alike = target.suffix.lower() == source.suffix.lower() or may_be_named(own, target.name)
    if not (recipe.format or named or alike):
        suffixes = ", ".join(format.suffixes[0] for format in FORMATS.values())
        raise ValueError(f"The name {target.name} gives no format. End it in one of {suffixes}.")
    # A file that is misnamed keeps its real format when the output is named like it.
    return (
        recipe
        if named == format_of_name(source.name)[0] and isinstance(recipe.task, Filter)
        else replace(recipe, format=recipe.format or named)
    )
