"""A batch's contact sheet."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..arrays.image import to_floats
from ..batch.results import FileResult, Summary
from ..files.numbering import numbered
from ..files.pieces import View
from ..files.stacks import Stacking
from ..files.viewing import first_stack
from . import page

_MOST_PICTURES = 200  # Beyond this a page is too heavy to open, so other files are listed.
_EXACT_PICTURES = 8  # The crops of further files are compressed, so that a page can be mailed.
_SIDE, _CROP, _MOST_FRAMES = 180, 384, 200
_LEAD = (
    "The files that changed most come first. Each shows the part that changed most, at full size "
    "or enlarged. Dim pictures are brightened, before and after alike. What was removed should "
    "look like noise, with no shapes."
)
_TRACE = "One pixel through {} frames, where the result varies most: grey before, blue after."
_STACKS = {"volume": "as a volume", "frames": "frame by frame", "series": "as a series in time"}
_FOUND = {
    "correlated": "grain wider than a pixel",
    "salt_and_pepper": "salt-and-pepper specks",
    "hot_pixels": "hot pixels",
    "mosaic": "a colour mosaic",
    "jpeg": "JPEG compression",
    "guard": "a pattern that was kept apart from the noise",
}


@dataclass
class Run:
    """Where a run's files lie, and how it read them."""

    source: Path
    destination: Path
    stacking: Stacking
    channel_axis: int | str | None

    def pair(self, file: FileResult) -> list[View]:
        """A file before and after."""
        paths = self.source / file.input, self.destination / (file.output or "")
        return [first_stack(path, self.stacking, self.channel_axis) for path in paths]


def write_sheet(summary: Summary, run: Run, target: Path, name: str) -> None:
    """The failures, then each file before and after, with those that changed most first."""
    failed = [file for file in summary.files if file.status == "failed"]
    good = [file for file in summary.files if file.status != "failed"]
    good.sort(key=_change, reverse=True)
    parts = [
        f"{page.SHEET}{len(good)} done and {len(failed)} failed, "
        f"with method {page.text(summary.method)} of gpudiff {__version__}.</p>"
    ]
    if failed:
        rows = [(file.input, file.error) for file in failed]
        parts += [page.heading("Failures"), page.table(("File", "Cause"), rows, "failures")]
    parts += _numbered_series(good, run)
    if good:
        cards = [
            _card(file, run, summary.method, exact=n < _EXACT_PICTURES)
            for n, file in enumerate(good[:_MOST_PICTURES])
        ]
        parts += [page.heading("Before and after", _LEAD), *cards]
    if others := [(file.input, _details(file, summary.method)) for file in good[_MOST_PICTURES:]]:
        parts += [page.heading("The other files"), page.table(("File", "What was done"), others)]
    page.write(target, f"gpudiff: {name}", parts)


def _change(file: FileResult) -> float:
    changes = (record.get("change") for record in file.parameters)
    return max((change for change in changes if isinstance(change, float)), default=0.0)


def _card(file: FileResult, run: Run, method: str, *, exact: bool) -> str:
    title = f"<h3>{page.text(file.input)}</h3><p>{page.text(_details(file, method))}</p>"
    try:
        old, new = run.pair(file)
    except (ValueError, OSError):
        return title  # Such as a Zarr store.
    before, after = _plane(old.values), _plane(new.values)
    if before.shape != after.shape or (
        after.dtype.name != before.dtype.name and after.dtype.kind != "f"
    ):
        return title + "<p>It was converted with a loss, so it cannot be compared here.</p>"

    def shown(values: np.ndarray, model: np.ndarray) -> np.ndarray:
        return page.displayed(values, *page.limits(model), cmyk=old.picture.cmyk)

    crop = _most_changed(before, after)
    removed, reach = page.removed(before[crop], after[crop])
    small = after[(slice(None, None, max(max(after.shape[:2]) // (3 * _SIDE), 1)),) * 2]
    whole = page.image(shown(small, small), "The whole result", thumbnail=_SIDE)
    crops = {
        "Before": shown(before[crop], before[crop]),
        "After": shown(after[crop], before[crop]),
        f"Removed. Black is -{reach:.3g}, and white {reach:.3g}"
        if reach
        else "Nothing was removed": removed,
    }
    figures = [
        page.figure(page.image(pixels, label, exact=exact), label)
        for label, pixels in crops.items()
    ]
    timed = old.axes[0] == "T" and old.values.shape == new.values.shape
    trace = (
        _trace(
            [_centre(f) for f in old.values[:_MOST_FRAMES]],
            [_centre(f) for f in new.values[:_MOST_FRAMES]],
        )
        if timed
        else ""
    )
    return f'<div class="file">{whole}<div>{title}</div></div>{page.grid(figures, "sheet")}{trace}'


def _numbered_series(files: list[FileResult], run: Run) -> Iterator[str]:
    frames = {f.input: f for f in files if any(r.get("stack") == "series" for r in f.parameters)}
    for group in numbered(list(frames)):
        with suppress(ValueError, OSError):
            if run.pair(frames[group.names[0]])[0].axes[0] != "T":
                pairs = (
                    [_centre(side.values) for side in run.pair(frames[name])]
                    for name in group.names[:_MOST_FRAMES]
                )
                trace = _trace(*zip(*pairs, strict=True))
                yield page.heading(f"The series from {group.names[0]} to {group.names[-1]}") + trace


def _trace(before: Any, after: Any) -> str:
    old, new = np.stack(before), np.stack(after)
    y, x = np.unravel_index(np.nan_to_num(new.std(0)).argmax(), new.shape[1:])
    return page.chart({"before": old[:, y, x], "after": new[:, y, x]}, _TRACE.format(len(old)))


def _centre(values: np.ndarray) -> np.ndarray:
    plane = _plane(values)
    return to_floats(
        plane[tuple(slice(max(n - _CROP, 0) // 2, (n + _CROP) // 2) for n in plane.shape[:2])],
        np.float32,
    ).mean(-1)


def _plane(values: np.ndarray) -> np.ndarray:
    """An image, or the middle one of a stack."""
    return values[tuple(n // 2 for n in values.shape[:-3])]


def _most_changed(before: np.ndarray, after: np.ndarray) -> tuple[slice, ...]:
    starts = (
        np.linspace(0, max(n - _CROP, 0), min(-(-n // _CROP), 8)).astype(int)
        for n in before.shape[:2]
    )
    crops = [np.s_[y : y + _CROP, x : x + _CROP] for y, x in product(*starts)]
    return max(crops, key=lambda crop: page.removed(before[crop], after[crop])[1])


def _details(file: FileResult, method: str) -> str:
    return " ".join([*(_in_words(record, method) for record in file.parameters[:1]), *file.notes])


def _in_words(record: dict[str, Any], method: str) -> str:
    if "left_alone" in record:
        return ""
    if method != "auto" or "sigma" not in record:
        return page.describe(record) + "."
    if record.get("copied"):
        return "It has no noise worth removing, and was copied."
    found = [
        f"noise of standard deviation {record['sigma']:.3g}",
        *(_FOUND[key] for key in _FOUND if record.get(key)),
    ]
    how = f" Denoised {_STACKS[record['stack']]}." if "stack" in record else ""
    return f"Found {', '.join(found)}.{how}"
