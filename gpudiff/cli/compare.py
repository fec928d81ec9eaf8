"""`gpudiff compare`."""

import csv
import sys
from pathlib import Path
from typing import Any

import click

from ..report.text import printable
from ..settings import parameters as p
from . import options
from .terminal import print_json, print_message, print_table

_COLUMNS = {"mse": ".5g", "psnr": ".2f", "ssim": ".4f", "mean": ".5g", "std": ".5g"}


def _peak(text: str) -> float | str:
    return text if text == "max" else float(p.PEAK.check(float(text)))


@click.command()
@click.argument("reference", type=options.PATH)
@click.argument("test", type=options.PATH)
@click.option(
    "--peak", type=_peak, metavar="[NUMBER|max]", help=f"{p.PEAK.help} Left out, the type's."
)
@options.REGION
@options.CHANNEL_AXIS
@click.option("--csv", "as_csv", is_flag=True, help="Print the result as CSV.")
@options.JSON
def compare(reference: Path, test: Path, as_csv: bool, as_json: bool, **arguments: Any) -> None:
    """Measure two files, or two folders, against each other.

    Prints MSE, PSNR in dB and SSIM, and the mean and standard deviation of TEST.
    """
    from ..report import comparison

    if as_csv and as_json:
        raise ValueError("Choose one of --csv and --json.")
    rows = list(comparison.compare(reference, test, **arguments))
    good = [row for row in rows if "error" not in row]
    for row in rows:
        if "error" in row:
            print_message(f"Failed: {row['file']}: {row['error']}")
    if as_json:
        print_json({"files": rows, "mean": _means(good)})
    elif as_csv:
        writer = csv.DictWriter(sys.stdout, ["file", *_COLUMNS], lineterminator="\n")
        writer.writeheader()
        writer.writerows(row | {"file": _spreadsheet_safe(row["file"])} for row in good)
    elif good:
        shown = good + ([{"file": "(mean)", **_means(good)}] if len(good) > 1 else [])
        print_table([["file", *_COLUMNS], *map(_cells, shown)])
    sys.exit(int(len(good) < len(rows)))


def _means(rows: list[dict[str, Any]]) -> dict[str, float | None]:
    columns = {key: [row[key] for row in rows if row[key] is not None] for key in _COLUMNS}
    return {key: sum(values) / len(values) if values else None for key, values in columns.items()}


def _cells(row: dict[str, Any]) -> list[str]:
    return [
        row["file"],
        *("-" if row[k] is None else format(row[k], f) for k, f in _COLUMNS.items()),
    ]


def _spreadsheet_safe(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return ("'" if name.lstrip().startswith(("=", "+", "-", "@")) else "") + printable(name)
