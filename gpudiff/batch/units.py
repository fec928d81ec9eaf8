"""Which files of a batch are filtered together."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import formats
from ..formats.joining import Group
from .discovery import Found, Job
from .numbering import numbered


class Unit(NamedTuple):
    """One file, or the files of a stack."""

    jobs: tuple[Job, ...]
    group: Group | None = None
    named_by_user: bool = False  # Nothing records it, and its result does not depend on its path.
    video: bool = False

    def fingerprint(self, contents: Sequence[str]) -> str:
        """Each file's result depends on all the others: on their hashes, and on their order."""
        return (
            hashlib.sha256(json.dumps([self.group, contents]).encode()).hexdigest()[:16]
            if self.group
            else ""
        )


def units(found: Found, source: Path, stack: str) -> list[Unit]:
    """Headers tie the slices of a volume together. For a series, so do numbers in names.

    Videos come last, since each may take longer than all the pictures.
    """
    jobs = {job.input: job for job in found.jobs}
    together = []

    def groups() -> Iterator[Group]:
        if stack != "frames":
            yield from formats.groups(source, found.formats)
        if stack == "series":
            yield from numbered([name for name in jobs if name in found.formats])

    for group in groups():
        together.append(Unit(tuple(map(jobs.pop, group.names)), group))
    alone = [Unit((job,), video=job.input in found.videos) for job in jobs.values()]
    return together + sorted(alone, key=lambda unit: unit.video)
