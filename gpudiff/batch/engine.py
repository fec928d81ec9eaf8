"""The course of a batch: find the files, pass over those that are done, do and record the rest."""

import json
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from .. import __version__
from ..files import staging
from ..settings import parameters as p
from . import videos, worker
from .cluster import run_on_cluster
from .discovery import Job, check_outputs, discover
from .local import Finished, run_locally
from .locking import claimed
from .manifest import Manifest, is_current
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary, noise_of
from .tasks import Filter
from .units import Unit, units
from .worker import Staged

_FOREIGN = "Its output exists, and is not as gpudiff wrote it. Pass --overwrite to replace it."

_SMALL_FILE = 1 << 20  # bytes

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
    limit: int | None = p.LIMIT.default

    def __post_init__(self) -> None:
        self.workers = p.WORKERS.check(self.workers)
        self.memory = p.MEMORY.check(self.memory)
        self.limit = p.LIMIT.check(self.limit)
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
    started = time.perf_counter()
    settings = json.loads(json.dumps(recipe.settings()))
    filters = isinstance(recipe.task, Filter)
    found = discover(
        source,
        destination,
        format=recipe.format,
        include=schedule.include,
        exclude=schedule.exclude,
        streams=filters,
    )
    check_outputs(source, destination, found.jobs)
    summary = Summary(settings["method"], len(found.others), 0, [], found.others, found.warnings)
    total = len(found.jobs) + len(found.unreadable)
    meter = meter or Meter.unseen()

    def report(result: FileResult) -> None:
        summary.files.append(result)
        if progress:
            progress(result, total)

    for name, problem in found.unreadable:
        report(FileResult(name, None, "failed", problem))
    with nullcontext() if schedule.dry_run else claimed(destination):
        manifest = Manifest(destination)
        pending = []
        kept = set()
        settled = []
        for unit in units(found, source, recipe.stacking.stack):
            entries = [manifest.entry_for(job.output) for job in unit.jobs]
            current = not schedule.redo and _is_current(unit, entries, source, settings)
            for job, entry in zip(unit.jobs, entries, strict=True):
                if result := _result_without_work(job, entry, current, destination, schedule):
                    settled.append(result)
                    kept.add(job)
            if not kept.issuperset(unit.jobs):
                pending.append(unit)
        chosen = _spread(pending, schedule.limit)
        if left := _count_jobs(pending, kept) - _count_jobs(chosen, kept):
            total -= left
            summary.warnings.append(
                f"--limit left {left} of the files. Run again without it to do the rest."
            )
        pending = chosen
        for result in settled:
            report(result)

        def record(entry: dict[str, Any]) -> None:
            manifest.add(entry | {"settings": settings, "version": __version__})

        idle = []
        if schedule.dry_run:
            for unit in pending:
                errors = worker.dry_run(recipe, source, destination, unit)
                for job in (job for job in unit.jobs if job not in kept):
                    error = errors.get(job.input)
                    report(FileResult(*job, "failed" if error else "planned", error))
        elif pending:
            sizes = {unit.jobs[0].input: _bytes(source, unit) for unit in pending}
            names = (unit.jobs[0].input for unit in pending if unit.video)
            frames = {name: videos.count_frames(source / name) for name in names}
            meter.expect(sizes, total - len(summary.files), frames)
            work = _outcomes(recipe, source, destination, pending, schedule, meter)
            with closing(work) as finished:
                for unit, outcomes in finished:
                    meter.finished(unit.jobs[0].input)
                    for job, outcome in zip(unit.jobs, outcomes, strict=True):
                        if job not in kept:
                            report(finish(job, outcome, destination, record))
                            idle += [] if isinstance(outcome, str) else [outcome.details.idle_flags]
                        elif not isinstance(outcome, str):
                            outcome.temporary.unlink()
            with suppress(OSError):  # The longer manifest is as good.
                manifest.compact()
    summary.warnings += advice(recipe, summary.files, idle if len(idle) == total else [])
    summary.files.sort(key=lambda result: result.input)
    summary.seconds = time.perf_counter() - started
    return summary


def _spread(pending: list[Unit], limit: int | None) -> list[Unit]:
    """The middle one of each of `limit` equal parts."""
    if limit is None or limit >= len(pending):
        return pending
    return [pending[(2 * n + 1) * len(pending) // (2 * limit)] for n in range(limit)]


def _count_jobs(pending: list[Unit], kept: set[Job]) -> int:
    return sum(job not in kept for unit in pending for job in unit.jobs)


def advice(recipe: Recipe, files: list[FileResult], idle: list[dict[str, str]]) -> list[str]:
    """Warnings about the request, such as of a flag that is `idle` for each of the files."""
    flags = (flag for flag in (idle[0] if idle else ()) if all(flag in each for each in idle))
    warnings = [f"{flag} had no effect: {idle[0][flag]}." for flag in flags]
    if not isinstance(recipe.task, Filter):
        return warnings
    done = [file for file in files if file.status == "done"]
    alone = [f.input for f in done if all(r.get("stack") != "series" for r in f.parameters)]
    if recipe.stacking.stack == "series" and 0 < len(alone) < len(done):
        more = f" and {len(alone) - 1} more" if len(alone) > 1 else ""
        warnings.append(
            f"{min(alone)}{more} joined no series, and went alone. The files of a series have one "
            "size and type, and names that differ only in their numbers."
        )
    timed = [
        f.input
        for f in done
        if any(r.get("time_axis") and not r.get("copied") for r in f.parameters)
    ]
    if timed and recipe.task.choice.method == "auto" and recipe.stacking.stack == "auto":
        warnings.append(
            f"{min(timed)} has a time axis, and each time point was denoised alone. "
            "--stack series uses them together, and removes more noise."
        )
    return [*recipe.task.choice.warnings, *warnings]


def _is_current(
    unit: Unit, entries: list[dict[str, Any] | None], source: Path, settings: dict[str, Any]
) -> bool:
    """If one file of a stack is to be done, they all are."""
    pairs = zip(unit.jobs, entries, strict=True)
    found = [e for job, e in pairs if e and is_current(e, job.input, source / job.input, settings)]
    together = unit.fingerprint([entry["input_stamp"]["sha256"] for entry in found])
    return len(found) == len(entries) and all(
        e.get("together", together) == together for e in found
    )


def _result_without_work(
    job: Job, entry: dict[str, Any] | None, current: bool, destination: Path, schedule: Schedule
) -> FileResult | None:
    """The result of a file that is not to be written now."""
    if entry and current:
        return FileResult(
            *job, "unchanged", None, tuple(entry["notes"]), tuple(entry["parameters"])
        )
    if not entry and not schedule.overwrite and os.path.lexists(destination / job.output):
        return FileResult(*job, "failed", _FOREIGN)
    return None


def _bytes(source: Path, unit: Unit) -> int:
    with suppress(OSError):
        return sum((source / job.input).stat().st_size for job in unit.jobs)
    return 0


def _outcomes(
    recipe: Recipe,
    source: Path,
    destination: Path,
    pending: list[Unit],
    schedule: Schedule,
    meter: Meter,
) -> Finished:
    if schedule.scheduler:
        work = partial(worker.process, recipe, source.resolve(), destination.resolve())
        return run_on_cluster(work, pending, schedule.scheduler, recipe.backend)
    work = partial(worker.process, recipe, source, destination)
    return run_locally(
        work,
        pending,
        meter,
        backend=recipe.backend,
        workers=schedule.workers,
        memory=schedule.memory,
        small_files=median(_bytes(source, unit) for unit in pending) < _SMALL_FILE,
    )


def finish(
    job: Job,
    outcome: Staged | str,
    destination: Path,
    record: Callable[[dict[str, Any]], None] = lambda entry: None,
) -> FileResult:
    """Record an output, and then put it in place."""
    if isinstance(outcome, str):
        return FileResult(*job, "failed", outcome)
    stamps = {"input_stamp": outcome.input._asdict(), "output_stamp": outcome.output._asdict()}
    parameters, notes, _ = outcome.details
    details = {"parameters": parameters, "notes": notes, "together": outcome.together}
    details |= {"sigma": noise_of(parameters)}
    try:
        record(job._asdict() | details | stamps)
        staging.put_in_place(outcome.temporary, destination / job.output)
    except OSError as error:
        if outcome.temporary.is_file():
            outcome.temporary.unlink()
        return FileResult(*job, "failed", str(staging.WriteError(destination / job.output, error)))
    sizes = outcome.input.size, outcome.output.size
    return FileResult(*job, "done", None, tuple(notes), tuple(parameters), *sizes)
