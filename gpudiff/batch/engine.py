"""The course of a batch: find the files, pass over those that are done, do and record the rest."""

import json
import logging
import os
import time
from collections.abc import Callable, Container, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from ..backends import selection
from ..backends.threads import thread_count
from ..formats.table import is_read_as_video
from ..pipeline import staging
from ..settings import parameters as p
from . import mirror, targets, videos, worker
from .advice import advice
from .cluster import run_on_cluster
from .discovery import Job, discover
from .forecast import Forecast, Forecaster, lack_of_space
from .isolation import guarding
from .local import Finished, run_locally
from .locking import claimed
from .manifest import NAME, Manifest, is_current, stamp_unread
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary, noise_of
from .tasks import Filter
from .units import Unit, units
from .worker import Staged

_FOREIGN = "Its output exists, and is not as gpudiff wrote it. Pass --overwrite to replace it."

Progress = Callable[[FileResult, int], object]
Recorder = Callable[[dict[str, Any]], None]  # It takes an entry for the manifest.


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
    mirror: bool = False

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
    meter: Meter,
) -> Summary:
    """Do a folder. A mistake in the request is a ValueError; a bad file is in the summary."""
    batch = _Batch(recipe, source, destination, schedule, progress, meter)
    settings = json.loads(json.dumps(recipe.settings()))
    found = discover(
        source,
        destination,
        format=recipe.format,
        include=schedule.include,
        exclude=schedule.exclude,
        streams=isinstance(recipe.task, Filter),
    )
    others = found.others if schedule.mirror else []
    targets.check_outputs(source, destination, [*found.jobs, *map(Job, others, others)])
    batch.total = len(found.jobs) + len(found.unreadable)
    for name, problem in found.unreadable:
        batch.report(FileResult(name, None, "failed", problem))
    outputs = [NAME, *(job.output for job in found.jobs), *others]
    with nullcontext() if schedule.dry_run else claimed(destination, outputs):
        manifest = Manifest(destination)
        pending = []
        settled: dict[Job, FileResult] = {}
        for unit in units(found, source, recipe.stacking.stack):
            entries = [manifest.entry_for(job.output) for job in unit.jobs]
            current = not schedule.redo and _is_current(unit, entries, source, settings)
            for job, entry in zip(unit.jobs, entries, strict=True):
                if result := _result_without_work(job, entry, current, destination, schedule):
                    settled[job] = result
            if any(job not in settled for job in unit.jobs):
                pending.append(unit)
        chosen = _spread(pending, schedule.limit)
        if left := _count_jobs(pending, settled) - _count_jobs(chosen, settled):
            batch.total -= left
            found.warnings.append(
                f"--limit left {left} of the files. Run again without it to do the rest."
            )
        for result in settled.values():
            batch.report(result)

        def record(entry: dict[str, Any]) -> None:
            manifest.add(entry | {"settings": settings, "version": __version__})

        batch.do(chosen, settled, record)
        if schedule.mirror and not schedule.dry_run:
            for job in (job for job, result in settled.items() if result.status == "unchanged"):
                mirror.keep_date(source / job.input, destination / job.output)
            batch.mirrored, more = mirror.copy_others(
                source, destination, others, manifest, overwrite=schedule.overwrite
            )
            found.warnings += more
        if chosen and not schedule.dry_run:
            with suppress(OSError):  # The longer manifest is as good.
                manifest.compact()
    return batch.summary([] if schedule.mirror else found.others, found.warnings)


def run_file(
    recipe: Recipe,
    source: Path,
    target: Path,
    schedule: Schedule,
    progress: Progress | None,
    meter: Meter,
) -> Summary:
    """Do a batch of one, on this machine, to a name of the user's choice. It has no manifest."""
    targets.check_paths(source, target, overwrite=schedule.overwrite)
    recipe = targets.for_one_file(recipe, source, target)
    selection.select(recipe.backend)
    if not schedule.dry_run:
        staging.clear_stale(target)
    video = isinstance(recipe.task, Filter) and is_read_as_video(source)
    unit = Unit((Job(str(source), str(target)),), named_by_user=True, video=video)
    batch = _Batch(recipe, Path(), Path(), replace(schedule, scheduler=None), progress, meter)
    batch.do([unit], settled=(), record=lambda entry: None)
    return batch.summary([], [])


@dataclass
class _Batch:
    """A run, and the results that it has so far."""

    recipe: Recipe
    source: Path
    destination: Path
    schedule: Schedule
    progress: Progress | None
    meter: Meter
    total: int = 1  # files
    results: list[FileResult] = field(default_factory=list)
    idle_flags: list[dict[str, str]] = field(default_factory=list)  # of each file that was done
    forecasts: list[Forecast] = field(default_factory=list)
    mirrored: int = 0
    started: float = field(default_factory=time.perf_counter)

    def report(self, result: FileResult) -> None:
        self.results.append(result)
        if self.progress:
            self.progress(result, self.total)

    def do(self, pending: list[Unit], settled: Container[Job], record: Recorder) -> None:
        """A settled file is read for the sake of its stack, but its output stays as it is."""
        if self.schedule.dry_run:
            workers = min(self.schedule.workers or thread_count(), len(pending))
            forecaster = Forecaster(self.recipe, self.source, self.destination, workers)
            for unit in pending:
                self._forecast(unit, forecaster.of(unit), settled)
        elif pending:
            with closing(self._outcomes(pending)) as finished:
                for unit, outcomes in finished:
                    self._conclude(unit, outcomes, settled, record)

    def _forecast(
        self, unit: Unit, found: dict[str, Forecast | str], settled: Container[Job]
    ) -> None:
        for job in (job for job in unit.jobs if job not in settled):
            if isinstance(own := found[job.input], str):
                self.report(FileResult(*job, "failed", own))
            else:
                self.forecasts.append(own)
                self.report(FileResult(*job, "planned", parameters=tuple(own.parameters)))

    def _conclude(
        self, unit: Unit, outcomes: worker.Outcomes, settled: Container[Job], record: Recorder
    ) -> None:
        self.meter.finished(unit.jobs[0].input)
        for job, outcome in zip(unit.jobs, outcomes, strict=True):
            if job not in settled:
                self.report(self._finish(job, outcome, record))
            elif isinstance(outcome, Staged):
                outcome.temporary.unlink()

    def summary(self, skipped: list[str], warnings: list[str]) -> Summary:
        idle = self.idle_flags if len(self.idle_flags) == self.total else []
        summary = Summary(
            self.recipe.settings()["method"],
            len(skipped),
            time.perf_counter() - self.started,
            sorted(self.results, key=lambda result: result.input),
            skipped,
            warnings + advice(self.recipe, self.results, idle),
            self.mirrored,
        )
        if self.schedule.dry_run:
            summary.estimated_seconds = sum(each.seconds for each in self.forecasts)
            summary.estimated_bytes = sum(each.size for each in self.forecasts)
            summary.warnings += lack_of_space(self.destination, summary.estimated_bytes)
        return summary

    def _outcomes(self, pending: list[Unit]) -> Finished:
        recipe, schedule = self.recipe, self.schedule
        sizes = {unit.jobs[0].input: _bytes(self.source, unit) for unit in pending}
        names = (unit.jobs[0].input for unit in pending if unit.video)
        frames = {name: videos.count_frames(self.source / name) for name in names}
        for warning in lack_of_space(
            self.destination / pending[0].jobs[0].output, sum(sizes.values())
        ):
            logging.getLogger("gpudiff").warning(f"Warning: {warning}")
        self.meter.expect(sizes, self.total - len(self.results), frames)
        if schedule.scheduler:
            folders = self.source.resolve(), self.destination.resolve()
            work = partial(worker.process, recipe, *folders)
            yield from run_on_cluster(work, pending, schedule.scheduler, recipe.backend)
            return
        work = partial(worker.process, recipe, self.source, self.destination)
        alone = pending[0].named_by_user
        with nullcontext(work) if alone else guarding(work, self.source, self.destination) as run:
            yield from run_locally(
                run,
                pending,
                self.meter,
                backend=recipe.backend,
                workers=schedule.workers,
                memory=schedule.memory,
                sizes=sizes,
            )

    def _finish(self, job: Job, outcome: Staged | str, record: Recorder) -> FileResult:
        """Record an output, and then put it in place."""
        if isinstance(outcome, str):
            return FileResult(*job, "failed", outcome)
        target = self.destination / job.output
        parameters, notes, idle_flags = outcome.details
        self.idle_flags.append(idle_flags)
        if self.schedule.mirror and outcome.temporary.is_file():
            with suppress(OSError):  # Some file systems keep no such dates.
                mirror.keep_date(self.source / job.input, outcome.temporary)
                modified = outcome.temporary.stat().st_mtime_ns
                outcome = outcome._replace(output=outcome.output._replace(modified=modified))
        entry = job._asdict() | {
            "parameters": parameters,
            "notes": notes,
            "together": outcome.together,
            "sigma": noise_of(parameters),
            "input_stamp": outcome.input._asdict(),
            "output_stamp": outcome.output._asdict(),
        }
        try:
            record(entry)
            staging.put_in_place(outcome.temporary, target)
        except OSError as error:
            if outcome.temporary.is_file():
                outcome.temporary.unlink()
            return FileResult(*job, "failed", str(staging.WriteError(target, error)))
        sizes = outcome.input.size, outcome.output.size
        return FileResult(*job, "done", None, tuple(notes), tuple(parameters), *sizes)


def _spread(pending: list[Unit], limit: int | None) -> list[Unit]:
    """The middle one of each of `limit` equal parts."""
    if limit is None or limit >= len(pending):
        return pending
    return [pending[(2 * n + 1) * len(pending) // (2 * limit)] for n in range(limit)]


def _count_jobs(pending: list[Unit], settled: Container[Job]) -> int:
    return sum(job not in settled for unit in pending for job in unit.jobs)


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
        return sum(stamp_unread(source / job.input).size for job in unit.jobs)
    return 0
