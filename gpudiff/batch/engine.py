"""The course of a batch: find the files, pass over those that are done, do and record the rest."""

import json
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..files import staging
from ..files.document import Admit
from ..settings import parameters as p
from . import worker
from .cluster import run_on_cluster
from .discovery import Job, check_outputs, discover
from .local import run_locally
from .manifest import Manifest, Stamp
from .results import FileResult, Summary
from .worker import Recipe, Staged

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

    def __post_init__(self) -> None:
        self.workers, self.memory = p.WORKERS.check(self.workers), p.MEMORY.check(self.memory)
        self.include = [self.include] if isinstance(self.include, str) else self.include
        self.exclude = [self.exclude] if isinstance(self.exclude, str) else self.exclude


def run_folder(
    recipe: Recipe, source: Path, destination: Path, schedule: Schedule, progress: Progress | None
) -> Summary:
    """Do a folder. A mistake in the request is a ValueError; a bad file is in the summary."""
    started, settings = time.perf_counter(), json.loads(json.dumps(recipe.settings()))
    patterns = {"include": schedule.include, "exclude": schedule.exclude}
    found = discover(source, destination, format=recipe.format, **patterns)
    check_outputs(source, destination, found.jobs)
    summary, total = (
        Summary(settings["method"], found.others),
        len(found.jobs) + len(found.unreadable),
    )

    def report(result: FileResult) -> None:
        summary.files.append(result)
        if progress:
            progress(result, total)

    for name, problem in found.unreadable:
        report(FileResult(name, None, "failed", problem))
    with nullcontext() if schedule.dry_run else _claimed(destination):
        manifest, jobs = Manifest(destination), []
        for job in found.jobs:
            entry = manifest.entry_for(job.output)
            if entry and _is_current(entry, job, source, settings):
                report(
                    FileResult(
                        *job, "unchanged", None, tuple(entry["notes"]), tuple(entry["parameters"])
                    )
                )
            elif not entry and not schedule.overwrite and os.path.lexists(destination / job.output):
                report(FileResult(*job, "failed", _FOREIGN))
            elif schedule.dry_run:
                report(FileResult(*job, "planned"))
            else:
                jobs.append(job)
        if jobs:
            with closing(_outcomes(recipe, source, destination, jobs, schedule)) as outcomes:
                for job, outcome in outcomes:
                    report(_finish(job, outcome, destination, manifest, settings))
            with suppress(OSError):  # The longer manifest is as good.
                manifest.compact()
    summary.files.sort(key=lambda result: result.input)
    summary.seconds = time.perf_counter() - started
    return summary


def _is_current(entry: dict[str, Any], job: Job, source: Path, settings: dict[str, Any]) -> bool:
    same_request = entry["input"] == job.input and entry["settings"] == settings
    try:
        return same_request and Stamp(**entry["input_stamp"]).matches(source / job.input)
    except OSError:
        return False


def _outcomes(
    recipe: Recipe, source: Path, destination: Path, jobs: list[Job], schedule: Schedule
) -> Any:
    work = partial(_work, recipe, source.resolve(), destination.resolve())
    if schedule.scheduler:
        return run_on_cluster(work, jobs, schedule.scheduler)
    limits: dict[str, Any] = {"workers": schedule.workers, "memory": schedule.memory}
    return run_locally(work, jobs, backend=recipe.backend, **limits)


def _work(
    recipe: Recipe, source: Path, destination: Path, job: Job, reserve: Admit | None = None
) -> Staged | str:
    return worker.process(recipe, source / job.input, job.input, destination / job.output, reserve)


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
        outcome.temporary.replace(destination / job.output)
    except OSError as error:
        outcome.temporary.unlink(missing_ok=True)
        return FileResult(*job, "failed", worker.explain(error))
    return FileResult(*job, "done", None, tuple(outcome.notes), tuple(outcome.parameters))


@contextmanager
def _claimed(destination: Path) -> Iterator[None]:
    """Keep other batches out of a destination, and leave no temporary file in it."""
    try:
        destination.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"{destination} cannot be made: {error.strerror}. Choose another destination."
        ) from error
    with _locked(destination):
        _sweep(destination)
        try:
            yield
        finally:
            _sweep(destination)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"Another batch is writing to {folder}. Wait for it to end.") from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(handle)


def _sweep(destination: Path) -> None:
    for folder, _, names in os.walk(destination):
        for name in filter(staging.is_temporary, names):
            Path(folder, name).unlink(missing_ok=True)
