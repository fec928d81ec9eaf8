"""`gpudiff doctor`."""

import sys

import click

from . import options
from .terminal import print_json


@click.command()
@options.flag("--benchmark", "Time each backend too.")
@options.JSON
def doctor(benchmark: bool, as_json: bool) -> None:
    """Check which backends work, and say why the others do not.

    Each kernel is compared with the NumPy definition. Exits 1 if one gives a wrong result.
    """
    from ..methods.checkup import examine

    found = examine(timed=benchmark)
    if as_json:
        print_json(found)
    else:
        click.echo("gpudiff {gpudiff}, Python {python}, {platform}".format(**found))
        for backend in found["backends"]:
            click.echo(f"{backend['name']}: {backend['status']}. {backend['detail']}")
            for mismatch in backend["mismatches"]:
                click.echo(f"  {mismatch}")
            for job, milliseconds in backend["milliseconds"].items():
                share = backend["share_of_peak"].get(job)
                peak = f", {share:.0%} of the GPU's float32 peak" if share else ""
                click.echo(f"  {job}: {milliseconds:.1f} ms{peak}")
        click.echo(f"auto uses {found['auto']}.")
    sys.exit(int(any(backend["mismatches"] for backend in found["backends"])))
