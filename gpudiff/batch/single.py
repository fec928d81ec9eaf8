"""One file to a name of the user's choice, with no manifest."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..backends import selection
from ..files import staging
from ..files.formats import FORMATS, format_of_name
from . import worker
from .engine import Schedule
from .results import FileResult, Summary
from .tasks import Filter
from .worker import Recipe


def run_file(recipe: Recipe, source: Path, target: Path, schedule: Schedule) -> Summary:
    """Do a file or a Zarr array. The format follows the target's suffix."""
    started, zarr = time.perf_counter(), is_zarr(source)
    check_paths(source, target, overwrite=schedule.overwrite)
    if source.is_dir() and not zarr:
        raise ValueError(f"{source} is a folder. Use `gpudiff batch` for folders.")
    recipe = recipe if zarr else _with_format(recipe, source, target)
    selection.select(recipe.backend)
    result = FileResult(str(source), str(target), "planned")
    if not schedule.dry_run:
        try:
            if zarr and isinstance(recipe.task, Filter):
                from .streaming import stream

                parameters, notes = stream(recipe, recipe.task, source, target), list[str]()
            else:
                document, parameters, notes = worker.prepare(recipe, source, "")
                if document and document.format == "nifti":
                    document.native = document.native._replace(
                        zipped=target.suffix.lower() == ".gz"
                    )
                staging.publish(target, partial(worker.emit, recipe, source, document))
            result = replace(
                result, status="done", notes=tuple(notes), parameters=tuple(parameters)
            )
        except Exception as error:
            result = replace(result, status="failed", error=worker.explain(error))
    return Summary(recipe.settings()["method"], 0, time.perf_counter() - started, [result])


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def check_paths(source: Path, target: Path, *, overwrite: bool) -> None:
    """Refuse a missing source, and a target that is the source or is not ours to replace."""
    if not source.exists():
        raise ValueError(f"{source} does not exist.")
    here, there = source.resolve(), target.resolve()
    if here == there or (is_zarr(source) and (there in here.parents or here in there.parents)):
        raise ValueError(
            f"The output is the input, {source}. Inputs are never overwritten: choose another name."
        )
    if target.is_dir() and not (is_zarr(source) and is_zarr(target)):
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
    if not (recipe.format or named) and target.suffix.lower() != source.suffix.lower():
        suffixes = ", ".join(format.suffixes[0] for format in FORMATS.values())
        raise ValueError(f"The name {target.name} gives no format. End it in one of {suffixes}.")
    # A file that is misnamed keeps its real format when the output is named like it.
    return (
        recipe
        if named == format_of_name(source.name)[0] and isinstance(recipe.task, Filter)
        else replace(recipe, format=recipe.format or named)
    )
