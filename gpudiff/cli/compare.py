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
_OF_A_LADDER = (p.STRIPES, p.FAST, p.ASSUME_NOISY, p.SIGMA)


def _peak(text: str) -> float | str:
    return text if text == "max" else float(p.PEAK.check(float(text)))


@click.command()
@click.argument("reference", type=options.PATH)
@click.argument("test", type=options.PATH, required=False)
@click.option(
    "--peak",
    type=_peak,
    metavar="[NUMBER|max]",
    help=f"{p.PEAK.help} The default is the range of the pixel type.",
)
@options.flag("--fit", "First fit TEST to REFERENCE by a gain and an offset.")
@options.REGION
@options.CHANNEL_AXIS
@click.option("--csv", "as_csv", is_flag=True, help="Print the result as CSV.")
@options.JSON
@options.together(*map(options.option, _OF_A_LADDER))
@options.BACKEND
@options.flag("--overwrite", "Replace a page that is not one of gpudiff's.")
def compare(
    reference: Path, test: Path | None, as_csv: bool, as_json: bool, **arguments: Any
) -> None:
    """Compare two files or folders, or try settings on one.

    Given two, it prints MSE, PSNR in dB and SSIM, and the mean and standard deviation of TEST.

    Given one picture, it writes a page with crops at several strengths and grain settings, and the
    flags for each. TEST may then be the page's name, which ends in .html.

    \b
    Examples:
      gpudiff compare clean.png result.png
      gpudiff compare noisy.jpg settings.html
    """
    from ..report import comparison

    given = options.take(arguments, [parameter.name for parameter in _OF_A_LADDER])
    backend = arguments.pop("backend") or p.BACKEND.default
    overwrite = arguments.pop("overwrite")
    if test is None or test.suffix.lower() in (".html", ".htm"):
        if as_csv or as_json or arguments["fit"]:
            raise ValueError("--csv, --json and --fit are for two files or folders. Give both.")
        target = test or Path(f"{reference.name}.compare.html")
        _ladder(reference, target, given, arguments["channel_axis"], backend, overwrite=overwrite)
        return
    if given:
        raise ValueError(
            f"{_as_flags(given)} is for trying settings. Give one picture, or leave it out."
        )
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


def _ladder(
    source: Path,
    target: Path,
    given: dict[str, Any],
    channel_axis: int | str | None,
    backend: str,
    *,
    overwrite: bool,
) -> None:
    from ..methods.choosing import settings
    from ..pipeline.viewing import document_of
    from ..report.ladder import write_ladder
    from ..report.page import check_target

    choice = settings("auto", **given)
    check_target(target, overwrite=overwrite)
    document = document_of(source, channel_axis)
    write_ladder(source.name, document, choice, _as_flags(given), target, backend)
    print_message(f"Wrote {target}.")


def _as_flags(given: dict[str, Any]) -> str:
    flags = {"--" + name.replace("_", "-"): value for name, value in given.items()}
    return " ".join(flag if value is True else f"{flag} {value}" for flag, value in flags.items())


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
