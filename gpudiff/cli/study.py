"""The commands that study one image: tune and report."""

from pathlib import Path
from typing import Any

import click

from ..methods.table import METHODS, OPTIONS
from ..settings import parameters as p
from . import options
from .options import PATH, option, take
from .terminal import print_json, print_message


@click.command()
@click.argument("source", metavar="IN", type=PATH)
@options.REFERENCE
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="preset.json",
    show_default=True,
    help="The preset to write.",
)
@options.together(*(option(o, default=False) for o in (p.SIGMA, *METHODS["perona-malik"].options)))
@options.CHANNEL_AXIS
@options.BACKEND
@options.flag("--overwrite", "Replace the preset if it exists.")
@options.JSON
def tune(
    source: Path,
    reference: Path | None,
    output: Path,
    channel_axis: Any,
    overwrite: bool,
    as_json: bool,
    **arguments: Any,
) -> None:
    """Find the best diffusion for an image, and write a preset.

    Searches kappa, dt, iterations and conductance, except those that are given. With no reference,
    the default denoiser's result is used as one. Use the preset with `batch --preset`.
    """
    import numpy as np

    from ..api.tune import tune as search
    from ..batch.targets import check_paths
    from ..pipeline.staging import check_writable
    from ..pipeline.viewing import first_piece

    for path in filter(None, (source, reference)):
        check_paths(path, output, overwrite=overwrite)
    check_writable(output)
    noisy = first_piece(source, channel_axis)
    clean = first_piece(reference, channel_axis).values if reference else None
    given: dict[str, Any] = {"spacing": noisy.spacing} | take(arguments, list(arguments))
    found = search(noisy.values, clean, channel_axis=-1, **given)
    found.options["kappa"] *= abs(float(np.mean(noisy.picture.unit)))
    found.save(output)
    if as_json:
        print_json(vars(found))
    else:
        searched = ("conductance", "kappa", "dt", "iterations")
        values = (found.options[name] for name in searched)
        click.echo("--conductance {} --kappa {:.4g} --dt {:.4g} --iterations {}".format(*values))
    if not found.estimated:
        print_message(f"Measured MSE: {found.mse:.4g}. Wrote {output}.")
        if found.default_mse is not None and found.default_mse < found.mse:
            print_message(
                f"The default denoiser does better, with an MSE of {found.default_mse:.4g}. To use "
                "it, leave out the preset. `gpudiff learn` may improve on it."
            )
    else:
        basis = "an estimate of the error" if "sigma" in given else "the default denoiser's result"
        print_message(f"Tuned against {basis}, as there is no --reference. Wrote {output}.")


@click.command()
@click.argument("source", metavar="IN", type=PATH)
@click.argument("target", metavar="OUT.html", type=PATH)
@options.REFERENCE
@click.option(
    "--steps",
    type=options.numbers(int),
    default="5,20,100",
    metavar="N,N,...",
    show_default=True,
    help="When to take snapshots.",
)
@click.option(
    "--row", type=int, help="The row whose profile is drawn. The default is the middle one."
)
@options.REGION
@options.METHOD
@options.CHANNEL_AXIS
@options.BACKEND
@options.flag("--overwrite", "Replace a file that is not one of gpudiff's reports.")
def report(
    source: Path,
    target: Path,
    reference: Path | None,
    channel_axis: Any,
    overwrite: bool,
    **arguments: Any,
) -> None:
    """See what a filter does to an image, on one HTML page.

    With a reference, the page also plots PSNR against each parameter, and compares all methods.
    """
    from ..methods.presets import choose
    from ..pipeline.viewing import first_piece
    from ..report.page import check_target

    try:
        from ..report.study import write_study
    except ImportError as error:
        raise ValueError(
            "Reports need the extra gpudiff[report]. In your clone of gpudiff, run: pip "
            "install '.[report]'"
        ) from error

    check_target(target, overwrite=overwrite)
    choice = choose(arguments.pop("preset"), arguments.pop("method"), take(arguments, OPTIONS))
    noisy = first_piece(source, channel_axis)
    clean = first_piece(reference, channel_axis) if reference else None
    write_study(source.name, noisy, clean, choice, target, **take(arguments, list(arguments)))
    print_message(f"Wrote {target}.")
