"""What a batch prints as it goes, and when it ends."""

import sys
from statistics import median
from typing import Any

import click
from tqdm import tqdm

from ..batch.results import FileResult, Summary
from ..report.text import printable
from .terminal import print_json, say


class Progress:
    """A bar on a terminal, and a line for each failure and note."""

    def __init__(self, *, as_json: bool, quiet: bool) -> None:
        self._as_json, self._quiet = as_json, quiet
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self, result: FileResult, total: int) -> None:
        """Count one file."""
        if self._bar is None and total > 1 and not self._quiet and sys.stderr.isatty():
            self._bar = tqdm(total=total, unit="file", leave=False)
        lines = [f"Failed: {result.input}: {result.error}"] if result.error else []
        if result.status == "done" and not self._quiet:
            lines += [f"Note: {result.input}: {note}" for note in result.notes]
        for line in lines:
            tqdm.write(printable(line), sys.stderr, nolock=True)
        if result.status == "planned" and not (self._as_json or self._quiet):
            click.echo(printable(f"{result.input} -> {result.output}"))
        if self._bar is not None:
            self._bar.update()

    def conclude(self, summary: Summary) -> None:
        """Print the closing summary."""
        if self._as_json:
            print_json(summary.as_dict())
        if self._quiet:
            return
        labels = {
            "done": "done",
            "planned": "to do",
            "unchanged": "already done",
            "failed": "failed",
        }
        counts = [
            f"{summary.count(key)} {label}" for key, label in labels.items() if summary.count(key)
        ]
        counts += [f"{summary.skipped} skipped (not images)"] * bool(summary.skipped)
        backend = f" Backend: {', '.join(summary.backends)}." * bool(summary.backends)
        say(
            f"Files: {', '.join(counts)}. Method: {summary.method}.{backend} "
            f"Time: {summary.seconds:.1f} s."
        )
        if found := _noise_found(summary):
            say(f"Noise: {found}.")


def _noise_found(summary: Summary) -> str:
    files = [f.parameters for f in summary.files if f.status == "done" and f.parameters]
    if summary.method != "auto" or not files:
        return ""
    sigmas = [median(record["sigma"] for record in records) for records in files]
    ends = dict.fromkeys(f"{sigma:.3g}" for sigma in (min(sigmas), max(sigmas)))
    parts = ["sigma " + " to ".join(ends)]
    for key, label in (
        ("correlated", "correlated, as a camera's,"),
        ("salt_and_pepper", "salt-and-pepper"),
    ):
        if count := sum(any(record[key] for record in records) for records in files):
            parts.append(f"{label} in {count} of {len(files)}")
    return "; ".join(parts)
