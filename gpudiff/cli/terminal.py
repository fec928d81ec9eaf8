"""Printing. Results go to stdout and all else to stderr, and file names stay mere text."""

import json
import math
from collections.abc import Sequence
from typing import Any

import click

from ..report.text import printable


def print_message(message: str) -> None:
    """Print one line to stderr."""
    click.echo(printable(message), err=True)


def print_json(value: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [strict(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    click.echo(json.dumps(strict(value), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print columns: the first to the left, the rest to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        click.echo("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
