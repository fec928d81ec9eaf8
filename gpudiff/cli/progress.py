"""What a batch prints as it goes, and when it ends."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from ..batch.meter import Count, Meter
from ..batch.results import (
    FileResult,
    Summary,
    is_uncertain,
    noise_of,
    size_in_words,
    was_copied,
    was_rewritten,
)
from ..report.text import printable
from ..report.wording import forecast_in_words
from .terminal import print_json, print_message

_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}{postfix}]"
_SAME_SIZE, _NAMED = 1.05, 3
_SEEMS = {"--stripes": "These seem striped", "--color": "These seem to hold related channels"}


class Progress:
    """A bar on a terminal, and a line for each failure and note."""

    def __init__(self, *, as_json: bool, quiet: bool, can_mirror: bool = False) -> None:
        self._can_mirror = can_mirror
        self._as_json = as_json
        self._quiet = quiet
        self._bar: Any = None
        self._files = 0
        self._total = 0
        self._started = time.perf_counter()
        self.meter = Meter(self._show, self._expect)

    def __enter__(self) -> "Progress":
        if not self._quiet and sys.stderr.isatty():
            # With no smoothing, the time left follows from the mean rate since the start.
            self._bar = tqdm(
                total=1, desc="looking", bar_format=_BAR, leave=False, smoothing=0, miniters=0
            )
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _expect(self, files: int, videos: int) -> None:
        if videos and files > videos and not self._quiet:
            message = f"Videos take far longer than pictures, so they come last: {_files(videos)}."
            tqdm.write(message, sys.stderr)
        self._total = self._files + files
        self._started = time.perf_counter()
        if self._bar is not None:
            self._bar.set_description_str(f"files {self._files}/{self._total}", refresh=False)
            self._bar.reset()

    def _show(self, pixels: Count, frames: Count) -> None:
        if self._bar is not None:
            done, total = pixels
            rate = done / 1e6 / max(time.perf_counter() - self._started, 1e-3)
            parts = [f"frames {frames.done:.0f}/{frames.total}"] if frames.total else []
            parts += [f"{rate:.3g} megapixels/s"] if done else []
            self._bar.set_postfix_str(", ".join(parts), refresh=False)
            self._bar.update(min(done / (total or 1), 1) - self._bar.n)

    def update(self, result: FileResult, total: int) -> None:
        """Count one file."""
        self._files += 1
        lines = [f"Failed: {result.input}: {result.error}"] if result.error else []
        if result.status == "done" and not self._quiet:
            lines += [f"Note: {result.input}: {note}" for note in result.notes]
        for line in lines:
            tqdm.write(printable(line), sys.stderr)
        if result.status == "planned" and not (self._as_json or self._quiet):
            click.echo(printable(f"{result.input} -> {result.output}"))
            if verdict := forecast_in_words(result):
                print_message(f"  It {verdict}.")
        if self._bar is not None:
            self._bar.set_description_str(f"files {self._files}/{total}", refresh=False)

    def conclude(self, summary: Summary) -> None:
        """Print the closing summary."""
        if self._as_json:
            print_json(summary.as_dict())
        if self._quiet:
            return
        for warning in summary.warnings:
            print_message(f"Warning: {warning}")
        labels = {
            "done": "done",
            "planned": "to do",
            "unchanged": "already done",
            "failed": "failed",
        }
        counts = [
            f"{summary.count(key)} {label}" for key, label in labels.items() if summary.count(key)
        ]
        counts += (
            [f"{summary.skipped} skipped (in no format that gpudiff reads)"]
            if summary.skipped
            else []
        )
        backend = f" Backend: {', '.join(summary.backends)}." if summary.backends else ""
        print_message(
            f"Files: {', '.join(counts)}. Method: {summary.method}.{backend} "
            f"Time: {summary.seconds:.1f} s."
        )
        if summary.count("planned") and summary.estimated_seconds is not None:
            print_message(
                f"The run would take about {_duration(summary.estimated_seconds)}, and "
                f"{size_in_words(summary.estimated_bytes or 0)} of disk space."
            )
        if summary.mirrored:
            print_message(f"Copied {_files(summary.mirrored)} that gpudiff does not denoise.")
        if summary.skipped_files and self._can_mirror:
            print_message(f"Left behind: {_kinds(summary.skipped_files)}. --mirror copies them.")
        if found := _noise_found(summary):
            print_message(f"Noise: {found}.")
        if stacks := _stacks(summary):
            print_message(
                f"Stacks: {stacks}. To change that, pass --stack volume, frames or series."
            )
        if growth := _growth(summary):
            print_message(growth)
        for advice in _advice(summary):
            print_message(advice)
        for line in _left_as_they_were(summary):
            print_message(line)


def _left_as_they_were(summary: Summary) -> Iterator[str]:
    """The files from which no noise was removed, or less than there may be."""
    done = [file for file in summary.files if file.status == "done"]
    clean = [file for file in done if was_copied(file)]
    groups = {
        "Copied unchanged, with no noise worth removing": [
            f for f in clean if not was_rewritten(f)
        ],
        "Written again, with no noise worth removing": list(filter(was_rewritten, clean)),
        "Unsure whether it is noise or texture, so little or nothing was removed": list(
            filter(is_uncertain, done)
        ),
    }
    for what, files in groups.items():
        if names := [file.input for file in files]:
            yield (
                f"{what}: {_files(len(names))} ({_some(names)}). "
                "If you see noise there, pass --assume-noisy."
            )


def _files(count: int) -> str:
    return f"{count} file" + ("s" if count != 1 else "")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


def _kinds(names: list[str]) -> str:
    """The most common suffixes, with their counts."""
    counts = Counter(Path(name).suffix.lower() or "with no suffix" for name in names)
    common = [f"{count} {suffix}" for suffix, count in counts.most_common(2 * _NAMED)]
    return ", ".join(common) + " and others" * (len(counts) > len(common))


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(sorted(names)[:_NAMED]) + more


def _growth(summary: Summary) -> str:
    """What JPEGs that stay JPEGs have cost."""
    files = [
        file
        for file in summary.files
        if any(record.get("jpeg") for record in file.parameters)
        and Path(file.input).suffix == Path(file.output or "").suffix
    ]
    before = sum(file.input_bytes or 0 for file in files)
    after = sum(file.output_bytes or 0 for file in files)
    if after <= _SAME_SIZE * before:
        return ""
    return (
        f"The cleaned JPEGs take {after / before:.1f} times their space, since coding them as "
        "coarsely as before would put the blocks back. For smaller files, pass --quality."
    )


def _advice(summary: Summary) -> Iterator[str]:
    """The flags that some files seem to need."""
    names = defaultdict(list)
    for file in (file for file in summary.files if file.status == "done"):
        for flag in {flag for record in file.parameters for flag in record.get("suggested", ())}:
            names[flag].append(file.input)
    for flag, inputs in sorted(names.items()):
        yield f"{_SEEMS[flag.split()[0]]}: {_some(inputs)}. If so, pass {flag}."


def _stacks(summary: Summary) -> str:
    taken = [{r.get("stack") for r in f.parameters} for f in summary.files if f.status == "done"]
    ways = {
        "volume": "in 3-D, as volumes",
        "frames": "frame by frame",
        "series": "as series in time",
    }
    counts = {way: sum(key in each for each in taken) for key, way in ways.items()}
    return "; ".join(f"{_files(count)} {way}" for way, count in counts.items() if count)


def _noise_found(summary: Summary) -> str:
    files = [file.parameters for file in summary.files if file.status == "done"]
    sigmas = [sigma for sigma in map(noise_of, files) if sigma is not None]
    if not sigmas:
        return ""
    ends = dict.fromkeys(f"{sigma:.3g}" for sigma in (min(sigmas), max(sigmas)))
    parts = ["standard deviation (sigma) " + " to ".join(ends)]
    for key, label in (
        ("correlated", "grain wider than a pixel"),
        ("salt_and_pepper", "salt-and-pepper specks"),
        ("hot_pixels", "hot pixels"),
        ("jpeg", "JPEG compression"),
        ("guard", "a pattern that was kept apart from the noise"),
    ):
        if count := sum(any(record.get(key) for record in records) for records in files):
            parts.append(f"{label} in {_files(count)}")
    return "; ".join(parts)
