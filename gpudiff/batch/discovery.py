"""Finding a batch's files and naming their outputs, before any work."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from ..formats import data_files, holds_image, zarr
from ..formats.document import FileError
from ..formats.table import (
    FORMATS,
    VENDORS,
    identify,
    is_camera_raw,
    is_read_as_video,
    output_name,
    why_not_read,
)
from ..formats.video import containers
from ..pipeline.staging import PARTIAL, is_temporary
from . import manifest

_STORE, _VIDEO = "a Zarr store", "a video"


class Job(NamedTuple):
    """An image, by its paths within the source and the destination."""

    input: str
    output: str


@dataclass
class Found:
    """What a source holds."""

    jobs: list[Job] = field(default_factory=list)
    unreadable: list[tuple[str, str]] = field(default_factory=list)  # name, cause
    others: list[str] = field(default_factory=list)
    formats: dict[str, str] = field(default_factory=dict)  # of each job that is a file
    videos: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)


def discover(
    source: Path,
    destination: Path | None,
    *,
    format: str | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    streams: bool = False,
) -> Found:
    """Sort a folder's files into images, unreadable images and others.

    With `streams`, Zarr stores and videos count as images.
    """
    if not source.is_dir():
        cause = (
            "is a file; use `gpudiff denoise` for one file" if source.exists() else "does not exist"
        )
        raise ValueError(f"The source must be a folder, but {source} {cause}.")
    if streams and zarr.is_store(source):
        raise ValueError(
            f"{source} is one Zarr store. Use `gpudiff denoise`, or give the folder that holds it."
        )
    found = Found()
    unused = {*include, *exclude}
    for name in _walk(source, "", [source.resolve()], destination and destination.resolve(), found):
        unused -= {pattern for pattern in unused if _matches(name, [pattern])}
        if (include and not _matches(name, include)) or _matches(name, exclude):
            continue
        path = source / name
        kind, problem = _identify(path, streams)
        if kind in (_STORE, _VIDEO):
            found.jobs.append(Job(name, name))
            found.videos |= {name} if kind == _VIDEO else set()
        elif kind:
            found.jobs.append(Job(name, output_name(name, kind, format)))
            found.formats[name] = kind
        elif problem:
            found.unreadable.append((name, problem))
        else:
            found.others.append(name)
    found.jobs = _raw_files_apart(found, format)
    data = {file for name in found.formats for file in data_files(source / name)}
    found.unreadable = [pair for pair in found.unreadable if source / pair[0] not in data]
    found.others = [name for name in found.others if source / name not in data]
    found.warnings += _videos_passed_over(source, found.others, streams)
    found.warnings += [f"The pattern {pattern!r} matches no file." for pattern in sorted(unused)]
    if not found.jobs and not found.unreadable:
        chosen = " that match the patterns" if include or exclude else ""
        known = f"gpudiff reads {', '.join([*FORMATS, *VENDORS])}, camera raw files and videos."
        raise ValueError(" ".join([f"{source} holds no images{chosen}.", known, *found.warnings]))
    return found


def _raw_files_apart(found: Found, format: str | None) -> list[Job]:
    """A camera may save `a.dng` beside `a.jpg`. Developed, the first then keeps its whole name."""
    outputs = Counter(job.output.casefold() for job in found.jobs)
    return [
        job._replace(output=job.input + FORMATS[format].suffixes[0])
        if format
        and is_camera_raw(found.formats.get(job.input))
        and outputs[job.output.casefold()] > 1
        else job
        for job in found.jobs
    ]


def _videos_passed_over(source: Path, others: list[str], streams: bool) -> Iterator[str]:
    by_cause = defaultdict(list)
    for name in others:
        if (path := source / name).is_file() and containers.is_video(path):
            by_cause[containers.why_not_read(name) if streams else why_not_read(path)].append(name)
    for cause, names in by_cause.items():
        if cause:
            yield f"Passed over {names[0]}{' and other videos' if len(names) > 1 else ''}. {cause}"


def _identify(path: Path, streams: bool) -> tuple[str | None, str | None]:
    if path.is_dir():
        try:
            return (_STORE if streams and zarr.images(path) else None), None
        except FileError as error:
            return None, str(error)
    if streams and is_read_as_video(path):
        return _VIDEO if containers.holds_video(path) else None, None
    kind, problem = (None, None) if path.exists() and not path.is_file() else identify(path)
    return (kind if kind and holds_image(path, kind) else None), problem


def _walk(
    folder: Path, prefix: str, above: list[Path], avoid: Path | None, found: Found
) -> Iterator[str]:
    """Relative names, in order. Links are followed, unless they lead back up or to `avoid`."""
    try:
        with os.scandir(folder) as listing:
            entries = sorted((entry.name, os.path.isdir(entry.path)) for entry in listing)
    except OSError as error:
        found.unreadable.append((prefix or ".", f"The folder cannot be read: {error.strerror}."))
        return
    for name, is_folder in entries:
        if is_folder:
            real = (folder / name).resolve()
            loops = any(ancestor.is_relative_to(real) for ancestor in above)
            if loops or real == avoid or name.startswith(PARTIAL):
                continue
            if zarr.is_store(real):
                yield prefix + name
            elif avoid and os.path.exists(real / manifest.NAME):
                found.warnings.append(
                    f"Passed over {prefix}{name}, which holds gpudiff's own results."
                )
            else:
                yield from _walk(folder / name, f"{prefix}{name}/", [*above, real], avoid, found)
        elif name not in (manifest.NAME, manifest.IN_PROGRESS) and not is_temporary(name):
            yield prefix + name


def _matches(name: str, patterns: Sequence[str]) -> bool:
    """A pattern may match the whole path, a folder on it, or the file's name, in any case."""
    parts = name.lower().split("/")
    candidates = {*parts, *("/".join(parts[:n]) for n in range(2, len(parts) + 1))}
    return any(fnmatchcase(c, p.lower().rstrip("/")) for c in candidates for p in patterns)
