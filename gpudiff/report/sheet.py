"""A batch's contact sheet."""

from pathlib import Path

from ..batch.results import FileResult, Summary
from ..files.viewing import first_piece
from . import page

_MOST_PICTURES = 300  # Beyond this a page is too heavy to open, so other files are listed.
_SIDE = 320


def write_sheet(summary: Summary, source: Path, destination: Path, target: Path) -> None:
    """The failures, then each file before and after."""
    failed = [file for file in summary.files if file.status == "failed"]
    good = [file for file in summary.files if file.status != "failed"]
    parts = [
        f"<p>{len(good)} done and {len(failed)} failed, "
        f"with method {page.text(summary.method)}.</p>"
    ]
    if failed:
        rows = [(file.input, file.error) for file in failed]
        parts += [page.heading("Failures"), page.table(("File", "Cause"), rows, "failures")]
    if good:
        cards = [_card(file, source, destination) for file in good[:_MOST_PICTURES]]
        parts += [page.heading("Before and after"), page.grid(cards, "sheet")]
    if others := [(file.input, _details(file)) for file in good[_MOST_PICTURES:]]:
        parts += [page.heading("The other files"), page.table(("File", "Parameters"), others)]
    page.write(target, f"gpudiff batch: {source.resolve().name}", parts)


def _card(file: FileResult, source: Path, destination: Path) -> str:
    pictures = []
    for label, path in (
        ("Before", source / file.input),
        ("After", destination / (file.output or "")),
    ):
        try:
            values, _, picture = first_piece(path)
        except (ValueError, OSError):
            continue  # Such as an array whose axes needed --channel-axis.
        stride = max(max(values.shape[-3:-1]) // (3 * _SIDE), 1)
        values = (values[len(values) // 2] if values.ndim == 4 else values)[::stride, ::stride]
        pixels = page.displayed(values, *page.limits(values), cmyk=picture.cmyk)
        pictures.append(page.image(pixels, label, thumbnail=_SIDE))
    return page.figure(
        f'<div class="pair">{"".join(pictures)}</div>', f"{file.input}: {_details(file)}"
    )


def _details(file: FileResult) -> str:
    return " ".join([*(page.describe(record) + "." for record in file.parameters[:1]), *file.notes])
