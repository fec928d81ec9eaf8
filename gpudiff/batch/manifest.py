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

from ..files import staging

NAME = ".gpudiff-manifest.jsonl"
FORMAT = 1


class Stamp(NamedTuple):
    """What identifies a file's content."""

    size: int
    modified: int
    changed: int
    sha256: str

    def matches(self, path: Path, *, renamed: bool = False) -> bool:
        """Whether a file has this content. It is read only if its times have moved."""
        now = path.stat()
        same_times = now.st_mtime_ns == self.modified and (
            renamed or now.st_ctime_ns == self.changed
        )
        return now.st_size == self.size and (same_times or stamp(path).sha256 == self.sha256)


def stamp(path: Path) -> Stamp:
    """Read a file to identify it."""
    digest = hashlib.sha256()
    with path.open("rb", buffering=0) as file:
        found = os.fstat(file.fileno())
        while block := file.read(min(found.st_size + 1, 1 << 20)):
            digest.update(block)
    return Stamp(found.st_size, found.st_mtime_ns, found.st_ctime_ns, digest.hexdigest())


class Manifest:
    """A destination's manifest. Only the offsets of its lines are held in memory."""

    def __init__(self, destination: Path) -> None:
        self._path = destination / NAME
        self._lines: dict[str, list[int]] = {}
        self._superseded = False
        for offset, entry in self._entries():
            if offset == 0 and entry.get("format") != FORMAT:
                raise ValueError(
                    f"{self._path} has format {entry.get('format')!r}, and this gpudiff reads "
                    f"format {FORMAT}. Upgrade gpudiff, or choose another destination."
                )
            if "output" in entry:
                self._note(entry["output"], offset)

    def _entries(self) -> Iterator[tuple[int, dict[str, Any]]]:
        if not self._path.exists():
            return
        offset = 0
        with self._path.open("rb") as file:
            for line in file:
                try:
                    if isinstance(entry := json.loads(line), dict):
                        yield offset, entry
                except ValueError:  # A line that a kill or a full disk cut short.
                    self._superseded = True
                offset += len(line)

    def _note(self, output: str, offset: int) -> None:
        self._superseded |= output in self._lines
        self._lines.setdefault(output, []).append(offset)

    def entry_for(self, output: str) -> dict[str, Any] | None:
        """The line that describes the file now on disk, if we wrote that file."""
        path = self._path.parent / output
        for offset in reversed(self._lines.get(output, [])) if path.is_file() else ():
            with self._path.open("rb") as file:
                file.seek(offset)
                entry: dict[str, Any] = json.loads(file.readline())
            if Stamp(**entry["output_stamp"]).matches(path, renamed=True):
                return entry
        return None

    def add(self, entry: dict[str, Any]) -> None:
        """Append a line."""
        if not self._path.exists():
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
                if entry := self.entry_for(output):
                    file.write(_line(entry))

        if self._superseded:
            staging.publish(self._path, write)


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"
