"""The record of what a batch wrote: a line of JSON for its format, then one for each output.

A line is added before its output is renamed into place. So whenever a run is killed, the file on
disk matches some line, and is known to be ours.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..formats import data_files
from ..pipeline import staging

NAME = ".gpudiff-manifest.jsonl"
IN_PROGRESS = ".gpudiff-in-progress"  # the files that a run is working on, or that crashed one
FORMAT = 1
# A copy can bring its old time of modification along. Elsewhere the time of change then moves, but
# on Windows that field is the time of creation, which stays.
_TIMES_TELL = os.name != "nt"


class Stamp(NamedTuple):
    """What identifies a file's content."""

    size: int
    modified: int
    changed: int
    sha256: str

    def matches(self, path: Path, *, renamed: bool = False) -> bool:
        """Whether a file has this content. It is read only if its times may have moved."""
        size, modified, changed = _sizes_and_times(_files(path))
        same_times = modified == self.modified and (
            renamed or (_TIMES_TELL and changed == self.changed)
        )
        return size == self.size and (same_times or stamp(path).sha256 == self.sha256)


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(p for p in path.rglob("*") if p.is_file())
    return [path, *(file for file in data_files(path) if file.is_file())]


def _sizes_and_times(files: list[Path]) -> tuple[int, int, int]:
    found = [file.stat() for file in files]
    modified, changed = (
        max((getattr(s, f"st_{t}time_ns") for s in found), default=0) for t in "mc"
    )
    return sum(s.st_size for s in found), modified, changed


def stamp(path: Path) -> Stamp:
    """Read a file with its data files, or all the files of a Zarr store, to identify it."""
    digest = hashlib.sha256()
    files = _files(path)
    found = _sizes_and_times(files)
    for part in files:
        if part != path:
            digest.update(
                os.fsencode(part.relative_to(path).as_posix() if path.is_dir() else part.name)
            )
        with part.open("rb", buffering=0) as file:
            hashlib.file_digest(file, lambda: digest)
    return Stamp(*found, digest.hexdigest())


def stamp_unread(path: Path) -> Stamp:
    """The same without the digest, where no manifest needs it."""
    return Stamp(*_sizes_and_times(_files(path)), "")


def _is_sound(entry: dict[str, Any]) -> bool:
    """Whether a line says enough to recognise its output. Someone may have edited it."""
    return isinstance(entry.get("output"), str) and _is_stamp(entry.get("output_stamp"))


def _is_stamp(fields: Any) -> bool:
    return isinstance(fields, dict) and fields.keys() == set(Stamp._fields)


def is_current(entry: dict[str, Any], name: str, source: Path, settings: dict[str, Any]) -> bool:
    """Whether a line is whole, and describes this input as it is now, with these settings."""

    def lists(key: str, kind: type) -> bool:
        return isinstance(entry.get(key), list) and all(isinstance(x, kind) for x in entry[key])

    whole = (
        lists("notes", str) and lists("parameters", dict) and _is_stamp(entry.get("input_stamp"))
    )
    same = whole and entry.get("input") == name and entry.get("settings") == settings
    try:
        return same and Stamp(**entry["input_stamp"]).matches(source)
    except OSError:
        return False


class Manifest:
    """A destination's manifest. Only the offsets of its lines are held in memory."""

    def __init__(self, destination: Path) -> None:
        self._path = destination / NAME
        self._lines: dict[str, list[int]] = {}
        self._superseded = False
        for offset, entry in self._entries():
            if offset == 0 and isinstance(entry.get("format"), int) and entry["format"] > FORMAT:
                raise ValueError(
                    f"{self._path} has format {entry['format']}, and this gpudiff reads "
                    f"format {FORMAT}. Upgrade gpudiff, or choose another destination."
                )
            if _is_sound(entry):
                self._note(entry["output"], offset)
            elif (offset, entry) != (0, {"format": FORMAT}):
                self._superseded = True

    def _entries(self) -> Iterator[tuple[int, dict[str, Any]]]:
        if not self._path.exists():
            return
        offset = 0
        with self._path.open("rb") as file:
            for line in file:
                try:
                    if isinstance(entry := json.loads(line), dict):
                        yield offset, entry
                except (ValueError, RecursionError):  # A kill, a full disk or an editor broke it.
                    self._superseded = True
                offset += len(line)

    def _note(self, output: str, offset: int) -> None:
        self._superseded |= output in self._lines
        self._lines.setdefault(output, []).append(offset)

    def entry_for(self, output: str) -> dict[str, Any] | None:
        """The line that describes the file now on disk, if we wrote that file."""
        path = self._path.parent / output
        for offset in reversed(self._lines.get(output, [])) if os.path.exists(path) else ():
            with self._path.open("rb") as file:
                file.seek(offset)
                entry: dict[str, Any] = json.loads(file.readline())
            if Stamp(**entry["output_stamp"]).matches(path, renamed=True):
                return entry
        return None

    def add(self, entry: dict[str, Any]) -> None:
        """Append a line."""
        if not self._path.exists() or not self._path.stat().st_size:
            staging.publish(self._path, lambda file: file.write(_line({"format": FORMAT})))
        with self._path.open("a+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")
            offset = file.tell()
            file.write(_line(entry))
        self._note(entry["output"], offset)

    def compact(self) -> None:
        """Rewrite the file without the lines that no longer describe anything."""

        def write(file: IO[bytes]) -> None:
            file.write(_line({"format": FORMAT}))
            for output in self._lines:
                inside = (
                    not os.path.isabs(output)
                    and ".." not in Path(output).parts
                    and Path(output).parts
                )
                if inside and (entry := self.entry_for(output)):
                    file.write(_line(entry))

        if self._superseded:
            staging.publish(self._path, write)


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"
