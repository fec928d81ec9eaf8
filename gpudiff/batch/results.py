"""What a batch reports."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from statistics import median
from typing import Any, NamedTuple

from ..noise.findings import UNCERTAIN


class Details(NamedTuple):
    """What the work on one file found."""

    parameters: list[dict[str, Any]]
    notes: list[str]
    idle_flags: dict[str, str]  # those that did nothing to it, and why not


@dataclass(frozen=True, slots=True)
class FileResult:
    """What happened to one image. Its paths are relative to the source and the destination.

    `status` is "done", "unchanged" (done by an earlier run), "failed", or in a dry run "planned".
    `parameters` has an entry for each image or volume in the file, with the estimates filled in.
    The sizes are those of a file that this run has done.
    """

    input: str
    output: str | None
    status: str
    error: str | None = None
    notes: tuple[str, ...] = ()
    parameters: tuple[dict[str, Any], ...] = ()
    input_bytes: int | None = None
    output_bytes: int | None = None


def noise_of(records: Iterable[dict[str, Any]]) -> float | None:
    """A file's one figure for the noise that the default removed: the median over its images."""
    sigmas = [r["sigma"] for r in records if r.get("copied") is False and "sigma" in r]
    return median(sigmas) if sigmas else None


def size_in_words(size: float) -> str:
    """Bytes, to three digits."""
    power = min(max(len(str(round(size))) - 1, 0) // 3, 4)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def was_copied(file: FileResult) -> bool:
    """Whether this run found no noise worth removing in it."""
    records = file.parameters if file.status == "done" else ()
    return bool(records) and all(record.get("copied") for record in records)


def was_rewritten(file: FileResult) -> bool:
    """Whether a file with nothing to remove had to be coded anew, as for another format."""
    return any(record.get("rewritten") for record in file.parameters)


def is_uncertain(file: FileResult) -> bool:
    """Whether noise may have been left in it, for fear that it was texture."""
    findings = (each for record in file.parameters for each in record.get("findings", ()))
    return any(finding["name"] == UNCERTAIN for finding in findings)


@dataclass
class Summary:
    """A whole batch.

    `skipped` counts the files that are not images, and `skipped_files` names them.
    `warnings` are about the whole run, such as a folder that was passed over. `mirrored` counts the
    other files that this run copied. A dry run estimates the real one's time and disk space.
    """

    method: str
    skipped: int = 0
    seconds: float = 0.0
    files: list[FileResult] = field(default_factory=list)
    skipped_files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mirrored: int = 0
    estimated_seconds: float | None = None
    estimated_bytes: int | None = None

    def count(self, status: str) -> int:
        """How many files ended with a status."""
        return sum(file.status == status for file in self.files)

    @property
    def backends(self) -> list[str]:
        """The backends that did this run's work."""
        records = (record for f in self.files if f.status == "done" for record in f.parameters)
        return sorted({record["backend"] for record in records if "backend" in record})

    @property
    def copied(self) -> int:
        """How many files of this run had no noise worth removing."""
        return sum(map(was_copied, self.files))

    def as_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        counts = {
            status: self.count(status) for status in ("done", "unchanged", "planned", "failed")
        }
        return counts | {"copied": self.copied, "backends": self.backends} | asdict(self)
