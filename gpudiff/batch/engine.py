"""The course of a batch: find the files, pass over those that are done, do and record the rest."""

import json
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..files import staging
from ..files.dicom.series import find_series
from ..settings import parameters as p
from . import worker
from .cluster import run_on_cluster
from .discovery import Found, Job, check_outputs, discover
from .local import Finished, run_locally
from .locking import claimed
from .manifest import Manifest, is_current
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary
from .tasks import Filter
from .worker import Staged, Unit

_FOREIGN = "Its output exists, and is not as gpudiff wrote it. Pass --overwrite to replace it."

Progress = Callable[[FileResult, int], object]


@dataclass
class Schedule:
    """Which files to do, and where to compute."""

    overwrite: bool = False
    dry_run: bool = False
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    workers: int | None = p.WORKERS.default
    memory: float = p.MEMORY.default
    scheduler: str | None = None
    redo: bool = False

    def __post_init__(self) -> None:
        self.workers, self.memory = p.WORKERS.check(self.workers), p.MEMORY.check(self.memory)
        self.include = [self.include] if isinstance(self.include, str) else self.include
        self.exclude = [self.exclude] if isinstance(self.exclude, str) else self.exclude


def run_folder(
    recipe: Recipe,
    source: Path,
    destination: Path,
    schedule: Schedule,
    progress: Progress | None,
    meter: Meter | None = None,
) -> Summary:
    """Do a folder. A mistake in the request is a ValueError; a bad file is in the summary."""
    started, settings = time.perf_counter(), json.loads(json.dumps(recipe.settings()))
    filters = isinstance(recipe.task, Filter)
    found = discover(
        source,
        destination,
        format=recipe.format,
        include=schedule.include,
        exclude=schedule.exclude,
        stores=filters,
    )
    check_outputs(source, destination, found.jobs)
    summary = Summary(settings["method"], len(found.others), 0, [], found.others, found.warnings)
    total, meter = (
        len(found.jobs) + len(found.unreadable),
        meter or Meter(lambda *_: None, lambda _: None),
    )

    def report(result: FileResult) -> None:
        summary.files.append(result)
        if progress:
            progress(result, total)

    for name, problem in found.unreadable:
        report(FileResult(name, None, "failed", problem))
    with nullcontext() if schedule.dry_run else claimed(destination):
        manifest, units, kept = Manifest(destination), [], set()
        for unit in _units(found, source, volumes=filters and settings["stack"] != "frames"):
            entries = [manifest.entry_for(job.output) for job in unit.jobs]
            # If one slice of a volume is to be done, they all are: each depends on the others.
            current = not schedule.redo and all(
                entry and is_current(entry, job.input, source / job.input, settings)
                for job, entry in zip(unit.jobs, entries, strict=True)
            )
            for job, entry in zip(unit.jobs, entries, strict=True):
                if result := _settled(job, entry, current, destination, schedule):
                    report(result)
                    kept.add(job)
            units += [unit] * (not kept.issuperset(unit.jobs))
        idle = []
        if units:
            meter.expect(
                {unit.jobs[0].input: _bytes(source, unit) for unit in units},
                total - len(summary.files),
            )
            with closing(
                _outcomes(recipe, source, destination, units, schedule, meter)
            ) as finished:
                for unit, outcomes in finished:
                    meter.finished(unit.jobs[0].input)
                    for job, outcome in zip(unit.jobs, outcomes, strict=True):
                        if job not in kept:
                            report(_finish(job, outcome, destination, manifest, settings))
                            idle += [] if isinstance(outcome, str) else [outcome.idle_flags]
            with suppress(OSError):  # The longer manifest is as good.
                manifest.compact()
    summary.warnings += idle_warnings(idle) if len(idle) == total else []
    summary.files.sort(key=lambda result: result.input)
    summary.seconds = time.perf_counter() - started
    return summary


def idle_warnings(each_file: list[dict[str, str]]) -> list[str]:
    """A warning for each flag that had no effect on any of the files."""
    flags = (flag for flag in each_file[0] if all(flag in idle for idle in each_file))
    return [f"{flag} had no effect: {each_file[0][flag]}." for flag in flags]


def _units(found: Found, source: Path, *, volumes: bool) -> list[Unit]:
    jobs, units = {job.input: job for job in found.jobs}, []
    for names, regular in find_series(source, found.dicom) if volumes else ():
        members = tuple(map(jobs.pop, names))
        units += [Unit(members)] if regular else [Unit((job,), worker.IRREGULAR) for job in members]
    return units + [Unit((job,)) for job in jobs.values()]


def _settled(
    job: Job, entry: dict[str, Any] | None, current: bool, destination: Path, schedule: Schedule
) -> FileResult | None:
    """The result of a file that is not to be written now."""
    if entry and current:
        return FileResult(
            *job, "unchanged", None, tuple(entry["notes"]), tuple(entry["parameters"])
        )
    if not entry and not schedule.overwrite and os.path.lexists(destination / job.output):
        return FileResult(*job, "failed", _FOREIGN)
    return FileResult(*job, "planned") if schedule.dry_run else None


def _bytes(source: Path, unit: Unit) -> int:
    with suppress(OSError):
        return sum((source / job.input).stat().st_size for job in unit.jobs)
    return 0


def _outcomes(
    recipe: Recipe,
    source: Path,
    destination: Path,
    units: list[Unit],
    schedule: Schedule,
    meter: Meter,
) -> Finished:
    if schedule.scheduler:
        work = partial(worker.process, recipe, source.resolve(), destination.resolve())
        return run_on_cluster(work, units, schedule.scheduler, recipe.backend)
    work = partial(worker.process, recipe, source, destination)
    return run_locally(
        work, units, meter, backend=recipe.backend, workers=schedule.workers, memory=schedule.memory
    )


def _finish(
    job: Job, outcome: Staged | str, destination: Path, manifest: Manifest, settings: dict[str, Any]
) -> FileResult:
    """Record an output, and then put it in place."""
    if isinstance(outcome, str):
        return FileResult(*job, "failed", outcome)
    stamps = {"input_stamp": outcome.input._asdict(), "output_stamp": outcome.output._asdict()}
    details = {"settings": settings, "parameters": outcome.parameters, "notes": outcome.notes}
    try:
        manifest.add(job._asdict() | details | stamps)
        staging.put_in_place(outcome.temporary, destination / job.output)
    except OSError as error:
        return FileResult(*job, "failed", str(staging.WriteError(destination / job.output, error)))
    return FileResult(*job, "done", None, tuple(outcome.notes), tuple(outcome.parameters))
