"""A batch's contact sheet."""

from itertools import product
from pathlib import Path

import numpy as np

from ..batch.results import FileResult, Summary
from ..files.pieces import Piece
from ..files.viewing import first_piece
from . import page

_MOST_PICTURES = 200  # Beyond this a page is too heavy to open, so other files are listed.
_SIDE, _CROP = 240, 224
_LEAD = (
    "The files that changed most come first. The crops are at full size, from where a file changed "
    "most, and share one display range. What was removed should look like noise, with no shapes."
)


def write_sheet(summary: Summary, source: Path, destination: Path, target: Path) -> None:
    """The failures, then each file before and after, with those that changed most first."""
    failed = [file for file in summary.files if file.status == "failed"]
    good = [file for file in summary.files if file.status != "failed"]
    good.sort(key=_change, reverse=True)
    parts = [
        f"<p>{len(good)} done and {len(failed)} failed, "
        f"with method {page.text(summary.method)}.</p>"
    ]
    if failed:
        rows = [(file.input, file.error) for file in failed]
        parts += [page.heading("Failures"), page.table(("File", "Cause"), rows, "failures")]
    if good:
        cards = [_card(file, source, destination) for file in good[:_MOST_PICTURES]]
        parts += [page.heading("Before and after", _LEAD), *cards]
    if others := [(file.input, _details(file)) for file in good[_MOST_PICTURES:]]:
        parts += [page.heading("The other files"), page.table(("File", "Parameters"), others)]
    page.write(target, f"gpudiff batch: {source.resolve().name}", parts)


def _change(file: FileResult) -> float:
    changes = (record.get("change") for record in file.parameters)
    return max((change for change in changes if isinstance(change, float)), default=0.0)


def _card(file: FileResult, source: Path, destination: Path) -> str:
    title = f"<h3>{page.text(file.input)}</h3><p>{page.text(_details(file))}</p>"
    try:
        old, new = first_piece(source / file.input), first_piece(destination / (file.output or ""))
    except (ValueError, OSError):
        return title  # Such as a Zarr store, or an array whose axes needed --channel-axis.
    before, after = _plane(old), _plane(new)
    step = max(max(before.shape[:2]) // (3 * _SIDE), 1)
    limits = page.limits(before[::step, ::step])
    if before.shape != after.shape or (after.dtype != before.dtype and after.dtype.kind != "f"):
        return title + "<p>It was converted with a loss, so it cannot be compared here.</p>"

    def shown(values: np.ndarray) -> np.ndarray:
        return page.displayed(values, *limits, cmyk=old.picture.cmyk)

    crop = _most_changed(before, after)
    removed, reach = page.removed(before[crop], after[crop])
    whole = page.image(shown(after[::step, ::step]), "The whole result", thumbnail=_SIDE)
    crops = {
        "Before": shown(before[crop]),
        "After": shown(after[crop]),
        f"Removed, from -{reach:.3g} to {reach:.3g}" if reach else "Nothing was removed": removed,
    }
    figures = [page.figure(page.image(pixels, label), label) for label, pixels in crops.items()]
    return title + page.grid([page.figure(whole, "The whole result"), *figures], "sheet")


def _plane(piece: Piece) -> np.ndarray:
    """An image, or the middle slice of a volume."""
    values = piece.values
    return values[len(values) // 2] if values.ndim == 4 else values


def _most_changed(before: np.ndarray, after: np.ndarray) -> tuple[slice, ...]:
    starts = (
        np.linspace(0, max(n - _CROP, 0), min(-(-n // _CROP), 8)).astype(int)
        for n in before.shape[:2]
    )
    crops = [np.s_[y : y + _CROP, x : x + _CROP] for y, x in product(*starts)]
    return max(crops, key=lambda crop: page.removed(before[crop], after[crop])[1])


def _details(file: FileResult) -> str:
    return " ".join([*(page.describe(record) + "." for record in file.parameters[:1]), *file.notes])
