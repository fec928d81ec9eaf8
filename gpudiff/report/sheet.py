"""A batch's contact sheet: an index, a card for each file, and a methods paragraph."""

from collections.abc import Iterator
from pathlib import Path

from .. import __version__
from ..batch.results import FileResult, Summary
from . import cards, page, wording
from .cards import Run

_MOST_CARDS, _MOST_BYTES = 200, 12_000_000  # Beyond these a page is too heavy to open or to mail.
_EXACT_CARDS = 6  # The pictures of further files are compressed.
_INDEX = "Files that deserve a look come first, and then those that changed most."
_LEAD = (
    "Each shows the part that changed most, at full size or enlarged. Drag a slider, or use the "
    "arrow keys: the original is on its left. Dim pictures are brightened, before and after alike. "
    "Shapes in what was removed mean that detail was lost. But faint detail can go without leaving "
    "a shape, so the card of an instrument's image also has a test of faint spots."
)


def write_sheet(summary: Summary, run: Run, target: Path, name: str) -> None:
    """The failures come first."""
    failed = [file for file in summary.files if file.status == "failed"]
    good = [file for file in summary.files if file.status != "failed"]
    good.sort(key=lambda file: (bool(wording.doubts(file)), wording.change(file)), reverse=True)
    parts = [
        f"{page.SHEET}{len(good)} done and {len(failed)} failed, "
        f"with method {page.text(summary.method)} of gpudiff {__version__}.</p>"
    ]
    if failed:
        rows = [(file.input, file.error) for file in failed]
        parts += [page.heading("Failures"), page.table(("File", "Cause"), rows, "failures")]
    copied = {file.input for file in good if wording.is_copy(file) and not wording.doubts(file)}
    if changed := [file for file in good if file.input not in copied]:
        shown = list(_cards(changed, run))
        parts += [page.heading("Index", _INDEX), _index(changed, len(shown), summary.method)]
        parts += cards.numbered_series(changed, run)
        parts += [page.heading("Before and after", _LEAD), *shown]
    if copied:
        names = ", ".join(sorted(copied)[:_MOST_CARDS]) + " and more" * (len(copied) > _MOST_CARDS)
        parts.append(page.heading("Copied", f"No noise was found in {len(copied)}: {names}."))
    if good:
        parts.append(page.heading("Methods", wording.methods_paragraph(summary, run.settings)))
    page.write(target, f"gpudiff: {name}", parts)


def _cards(files: list[FileResult], run: Run) -> Iterator[str]:
    size = 0
    for n, file in enumerate(files[:_MOST_CARDS]):
        if size > _MOST_BYTES:
            return
        exact = n < _EXACT_CARDS and size < _MOST_BYTES / 3
        card = f'<section id="file-{n}">{cards.card(file, run, exact=exact)}</section>'
        size += len(card)
        yield card


def _index(files: list[FileResult], with_cards: int, method: str) -> str:
    rows = (
        (
            page.Link(file.input, f"#file-{n}") if n < with_cards else file.input,
            ", ".join(wording.doubts(file)),
            wording.details(file, method),
        )
        for n, file in enumerate(files)
    )
    table = page.table(("File", "Look, because", "What was done"), rows)
    return f'<div class="index" tabindex="0" role="region" aria-label="Index">{table}</div>'
