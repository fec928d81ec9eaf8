"""The command that learns a model."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..settings import parameters as p
from . import options
from .options import PATH, option, take
from .terminal import print_json, print_message


@click.command()
@click.argument("noisy", type=PATH)
@click.argument("clean", type=PATH, required=False)
@click.option("-o", "--output", type=PATH, required=True, help="The model to write, as FILE.npz.")
@option(p.STEPS)
@option(replace(p.SEED, help="The same seed gives the same model."))
@options.STACK
@option(p.SPACING)
@options.CHANNEL_AXIS
@options.flag("--overwrite", "Replace the model if it exists.")
@options.JSON
@options.flag("--quiet", "Print only failures.")
def learn(
    noisy: Path,
    clean: Path | None,
    output: Path,
    overwrite: bool,
    as_json: bool,
    quiet: bool,
    **arguments: Any,
) -> None:
    """Learn a model for your own instrument.

    CLEAN holds a long exposure or an average for each file in NOISY, with the same name. Without
    it, each stack or subfolder of NOISY holds repeated exposures of one scene. The model is written
    only if it beats the default on images that were held out, with a page of crops beside it.

    \b
    Examples:
      gpudiff learn ./short ./long -o camera.npz
      gpudiff learn ./repeats -o confocal.npz
      gpudiff batch ./noisy ./out --model confocal.npz
    """
    from ..batch.targets import check_paths
    from ..learning import page, run, sources
    from ..pipeline.stacks import Stacking
    from ..report.page import check_target

    crops = output.with_name(f"{output.name}.html")
    for path in filter(None, (noisy, clean)):
        check_paths(path, output, overwrite=overwrite)
    check_target(crops, overwrite=overwrite)
    stacking = Stacking.checked(**take(arguments, ["stack", "axes"]))
    spacing = p.SPACING.check(arguments["spacing"])
    reading = sources.Reading(stacking, arguments["channel_axis"], spacing)
    given = take(arguments, ["steps", "seed"])
    steps, seed = (each.check(given.get(each.name, each.default)) for each in (p.STEPS, p.SEED))
    found = run.learn(noisy, clean, reading, steps, seed, quiet=quiet)
    said = found.notes + found.sentences
    if found.is_better:
        output.parent.mkdir(parents=True, exist_ok=True)
        found.model.save(output)
        page.write(crops, output.name, said, found.trials)
        said.append(f"Wrote {output}, and crops to look at to {crops}. Use it with --model.")
    for line in () if quiet else said:
        print_message(line)
    if as_json:
        written = str(output) if found.is_better else None
        print_json({"model": written, "scores": found.model.scores, "notes": found.notes})
    if found.interrupted:
        print_message("Interrupted." + " The best model so far was kept." * found.is_better)
    if not found.is_better:
        print_message(f"{run.NOT_BETTER} Nothing was written.")
    sys.exit(130 if found.interrupted else 0 if found.is_better else 1)
