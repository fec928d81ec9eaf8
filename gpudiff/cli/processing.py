"""The commands that write images: batch, denoise, edges and noise."""

import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..methods.choosing import settings
from ..methods.table import METHODS, OPTIONS
from ..settings import parameters as p
from . import options
from .command import Grouped
from .options import PATH, option, take
from .terminal import print_message

if TYPE_CHECKING:
    from ..batch.results import Summary
    from ..batch.tasks import Filter, Task

_IN_OUT = options.together(
    click.argument("source", metavar="IN", type=PATH),
    click.argument("destination", metavar="OUT", type=PATH),
)
_SHEET = "gpudiff-report.html"


def _report(help: str) -> options.Decorator:
    return click.option("--report", is_flag=False, flag_value="", metavar="[FILE.html]", help=help)


@click.command(cls=Grouped)
@click.argument("source", metavar="SRC", type=PATH)
@click.argument("destination", metavar="DST", type=PATH)
@options.METHOD
@options.STACK
@options.OUTPUT
@options.FOLDER
@options.flag("--mirror", "Also copy the files that are not images, and keep all dates.")
@_report(f"Write a before-and-after page, by default to DST/{_SHEET}.")
def batch(source: Path, destination: Path, report: str | None, **arguments: Any) -> None:
    """Denoise a folder, with its subfolders.

    Names, formats, depth and metadata are kept. Run it again to finish an interrupted batch: files
    that are done are skipped.

    \b
    Examples:
      gpudiff batch ./noisy ./out --report
      gpudiff batch ./scans ./out --include '*.tif' --strength 0.7 --dtype float32
    """
    _denoise(source, destination, report, destination / _SHEET, arguments, folder=True)


@click.command(cls=Grouped)
@_IN_OUT
@options.METHOD
@options.STACK
@options.OUTPUT
@_report("Write a page of before and after, by default to OUT.html.")
def denoise(source: Path, destination: Path, report: str | None, **arguments: Any) -> None:
    """Denoise one file, video or Zarr store.

    OUT's suffix chooses its format.

    \b
    Examples:
      gpudiff denoise noisy.jpg clean.png
      gpudiff denoise fibres.tif smooth.tif --method coherence-enhancing
    """
    page = destination.with_name(f"{destination.name}.html")
    _denoise(source, destination, report, page, arguments, folder=False)


@click.command()
@_IN_OUT
@option(p.LOW)
@option(p.HIGH)
@options.flag("--strength-map", "Write each pixel's edge strength, as floats, in place of edges.")
@options.flag("--segment", "Write the segmentation by a threshold, in place of edges.")
@option(p.THRESHOLD)
@options.together(
    *(option(o, default=False) for o in METHODS["perona-malik"].options if o != p.SPACING)
)
@options.OUTPUT
@options.FOLDER
def edges(
    source: Path, destination: Path, strength_map: bool, segment: bool, **arguments: Any
) -> None:
    """Find edges, or segment, in a file or a folder.

    The image is diffused first. Thresholds that are left out are chosen from it. A folder's maps
    are PNG files, and its strength maps TIFF.
    """
    from ..api.edges import check_thresholds
    from ..batch.tasks import FindEdges

    limits = take(arguments, ["low", "high", "threshold"])
    diffusion = take(arguments, OPTIONS)
    segment = segment or "threshold" in limits
    edge_map = bool(limits.keys() & {"low", "high"})
    if [edge_map, strength_map, segment].count(True) > 1:
        raise ValueError(
            "Choose one of --low and --high, --strength-map, or --segment and --threshold."
        )
    settings("perona-malik", **diffusion)
    check_thresholds(limits.get("low"), limits.get("high"))
    if source.is_dir():
        arguments["format"] = arguments["format"] or ("tiff" if strength_map else "png")
    output = "strength" if strength_map else "segmentation" if segment else "edges"
    task = FindEdges(output, limits | diffusion)
    _exit(_run(task, source, destination, arguments, folder=source.is_dir()))


@click.command()
@_IN_OUT
@options.together(*map(option, (p.NOISE, p.SIGMA, p.AMOUNT, p.PHOTONS, p.CONTRAST, p.SEED)))
@options.OUTPUT
@options.FOLDER
def noise(
    source: Path, destination: Path, kind: str | None, seed: int | None, **arguments: Any
) -> None:
    """Add noise to a file or a folder, to make test images.

    By default, sigma is 25 in 8-bit images, and the same share of white in others.
    """
    from ..batch.tasks import AddNoise
    from ..noise.adding import check_noise

    levels = take(arguments, ["sigma", "amount", "photons"])
    kind = kind or p.NOISE.default
    check_noise(kind, **levels)
    contrast = p.CONTRAST.check(take(arguments, ["contrast"]).get("contrast", p.CONTRAST.default))
    task = AddNoise(
        {"kind": kind, "contrast": contrast, **levels}, p.SEED.check(seed or p.SEED.default)
    )
    _exit(_run(task, source, destination, arguments, folder=source.is_dir()))


def _denoise(
    source: Path,
    destination: Path,
    report: str | None,
    usual: Path,
    arguments: dict[str, Any],
    *,
    folder: bool,
) -> None:
    """`usual` is where the report goes if it is given no name."""
    sheet = None if report is None or arguments["dry_run"] else Path(report or usual)
    if sheet:
        from ..report.page import check_target

        check_target(sheet, overwrite=arguments["overwrite"])
    task = _filter(arguments)
    channel_axis = arguments["channel_axis"]
    backend = arguments["backend"] or p.BACKEND.default
    summary = _run(task, source, destination, arguments, folder=folder)
    if sheet:
        from ..report.cards import Run
        from ..report.sheet import write_sheet

        folders = (source, destination) if folder else (Path(), Path())
        run = Run(*folders, task.stacking, channel_axis, task.choice, backend)
        write_sheet(summary, run, sheet, source.resolve().name)
        if not arguments["quiet"]:
            print_message(f"Wrote the report to {sheet}")
    if summary.count("done"):
        _mark_old_reports(
            sorted(destination.glob("*.htm*")) if folder else [usual], sheet, arguments["quiet"]
        )
    _exit(summary)


def _mark_old_reports(pages: list[Path], new: Path | None, quiet: bool) -> None:
    for path in pages:
        if path.is_file() and not (new and path.samefile(new)):
            from ..report.page import mark_outdated

            if mark_outdated(path) and not quiet:
                print_message(
                    f"The report {path} shows earlier results. Pass --report to renew it."
                )


def _filter(arguments: dict[str, Any]) -> "Filter":
    from ..batch.tasks import Filter
    from ..methods.presets import choose
    from ..pipeline.stacks import Stacking

    choice = choose(arguments.pop("preset"), arguments.pop("method"), take(arguments, OPTIONS))
    return Filter(choice, Stacking.checked(**take(arguments, ["stack", "axes"])))


def _run(
    task: "Task", source: Path, destination: Path, arguments: dict[str, Any], *, folder: bool
) -> "Summary":
    from ..batch.engine import Schedule, run_file, run_folder
    from ..batch.recipe import Recipe
    from .progress import Progress

    recipe = Recipe(task, **take(arguments, [field.name for field in fields(Recipe)]))
    can_mirror = "mirror" in arguments
    schedule = Schedule(**take(arguments, [field.name for field in fields(Schedule)]))
    run = run_folder if folder else run_file
    with Progress(can_mirror=can_mirror, **arguments) as progress:
        summary = run(recipe, source, destination, schedule, progress.update, progress.meter)
    progress.conclude(summary)
    return summary


def _exit(summary: "Summary") -> None:
    sys.exit(1 if summary.count("failed") else 0)
