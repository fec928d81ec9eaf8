"""Checking the names of outputs, before any work."""

import os
import sys
from dataclasses import replace
from pathlib import Path

from ..formats.table import (
    FORMATS,
    VENDORS,
    format_of_name,
    identify,
    is_camera_raw,
    is_read_as_video,
    may_be_named,
    output_name,
    why_not_read,
)
from ..formats.video import containers
from ..formats.zarr import is_store
from .discovery import Job
from .recipe import Recipe
from .tasks import Filter


def check_outputs(source: Path, destination: Path, jobs: list[Job]) -> None:
    """Refuse a batch in which an output would land on an input, or on another output."""
    real, real_destination = source.resolve(), destination.resolve()
    if real == real_destination:
        raise ValueError(
            f"The destination is the source, {source}. Inputs are never overwritten: "
            "choose another folder."
        )
    if destination.exists() and not destination.is_dir():
        raise ValueError(f"The destination must be a folder, but {destination} is a file.")
    inputs = {os.path.realpath(source / job.input) for job in jobs}
    claimed: dict[str, str] = {}
    for job in jobs:
        output = os.path.realpath(destination / job.output)
        among_inputs = Path(output).is_relative_to(real) and not real_destination.is_relative_to(
            real
        )
        if output in inputs or among_inputs:
            raise ValueError(
                f"The output for {job.input} would be {output}, among the inputs. "
                "Inputs are never overwritten: choose another destination."
            )
        key = output if sys.platform == "linux" else output.casefold()
        if claimed.setdefault(key, job.input) != job.input:
            raise ValueError(
                f"{claimed[key]} and {job.input} would both become {job.output}. "
                "Rename one, or leave one out with --exclude."
            )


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


def for_one_file(recipe: Recipe, source: Path, target: Path) -> Recipe:
    """The recipe for a file, a video or a Zarr store. The format follows the target's suffix."""
    if isinstance(task := recipe.task, Filter):
        recipe = replace(recipe, task=replace(task, choice=replace(task.choice, one_file=True)))
        if is_store(source):
            _check_store_name(recipe, target)
            return recipe
        if is_read_as_video(source):
            _check_video_name(target)
            return recipe
    if source.is_dir():
        raise ValueError(f"{source} is a folder. Use `gpudiff batch` for folders.")
    return _with_format(recipe, source, target)


def _check_store_name(recipe: Recipe, target: Path) -> None:
    if named := recipe.format or format_of_name(target.name)[0]:
        raise ValueError(
            f"A Zarr store is written only as Zarr, not as {named}. End the output's name in .zarr."
        )


def _check_video_name(target: Path) -> None:
    if target.suffix.lower() not in containers.CONTAINERS:
        raise ValueError(
            f"A video is written as a video. End the output's name in one of "
            f"{', '.join(containers.CONTAINERS)}, not in {target.suffix or 'nothing'}."
        )


def _with_format(recipe: Recipe, source: Path, target: Path) -> Recipe:
    named, _ = format_of_name(target.name)
    if recipe.format and named and recipe.format != named:
        raise ValueError(
            f"--format is {recipe.format}, but {target.name} is named as {named}. Change one."
        )
    own = identify(source)[0]
    if not own and containers.is_video(source):
        cause = containers.why_not_read(source.name) or why_not_read(source)
        raise ValueError(f"{source}: {cause}")
    if not (recipe.format or named) and own in VENDORS:
        raise ValueError(
            f"{own.upper()} is written as OME-TIFF. Name the output as in "
            f"{output_name(source.name, own, None)}."
        )
    if is_camera_raw(own) and not (recipe.format or named):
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
