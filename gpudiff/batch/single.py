"""A batch of one file, to a name of the user's choice. It keeps no manifest."""

import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..backends import progress, selection
from ..files import staging
from ..files.formats import (
    FORMATS,
    VENDORS,
    format_of_name,
    identify,
    is_read_as_video,
    may_be_named,
    output_name,
    why_not_read,
)
from ..files.video import containers
from ..files.zarr import is_store
from . import videos, worker
from .discovery import Job
from .engine import Schedule, advice, finish
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary
from .tasks import Filter
from .units import Unit


def run_file(
    recipe: Recipe, source: Path, target: Path, schedule: Schedule, meter: Meter
) -> Summary:
    """Do a file, a video or a Zarr store. The format follows the target's suffix."""
    started = time.perf_counter()
    store = is_store(source) and isinstance(recipe.task, Filter)
    check_paths(source, target, overwrite=schedule.overwrite)
    if source.is_dir() and not store:
        raise ValueError(f"{source} is a folder. Use `gpudiff batch` for folders.")
    if store and (named := recipe.format or format_of_name(target.name)[0]):
        raise ValueError(
            f"A Zarr store is written only as Zarr, not as {named}. End the output's name in .zarr."
        )
    video = is_read_as_video(source) and isinstance(recipe.task, Filter)
    if video and target.suffix.lower() not in containers.CONTAINERS:
        raise ValueError(
            f"A video is written as a video. End the output's name in one of "
            f"{', '.join(containers.CONTAINERS)}, not in {target.suffix or 'nothing'}."
        )
    recipe = recipe if store or video else _with_format(recipe, source, target)
    if isinstance(task := recipe.task, Filter):
        recipe = replace(recipe, task=replace(task, choice=replace(task.choice, one_file=True)))
    selection.select(recipe.backend)
    job = Job(str(source), str(target))
    idle = []
    unit = Unit((job,), named_by_user=True, video=video)
    if schedule.dry_run:
        error = worker.dry_run(recipe, Path(), Path(), unit).get(job.input)
        result = FileResult(*job, "failed" if error else "planned", error)
    else:
        meter.expect({"": 1}, 1, {"": videos.count_frames(source)} if video else {})
        staging.clear_stale(target)
        with progress.listening(partial(meter.advanced, "")):
            (outcome,) = worker.process(
                recipe, Path(), Path(), unit, lambda pixels, _: meter.opened("", pixels)
            )
        result = finish(job, outcome, Path())
        idle = [] if isinstance(outcome, str) else [outcome.details.idle_flags]
    seconds = time.perf_counter() - started
    warnings = advice(recipe, [result], idle)
    return Summary(recipe.settings()["method"], 0, seconds, [result], warnings=warnings)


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
    if not own and containers.is_video(source.name):
        cause = containers.why_not_read(source.name) or why_not_read(source)
        raise ValueError(f"{source}: {cause}")
    if not (recipe.format or named) and own in VENDORS:
        raise ValueError(
            f"{own.upper()} is written as OME-TIFF. Name the output as in "
            f"{output_name(source.name, own, None)}."
        )
    if own == "dng" and not (recipe.format or named):
        raise ValueError(
            "A camera raw file is written as DNG, or developed. Name the output as in "
            f"{output_name(source.name, own, None)}, or end it in .tif or .jpg."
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
