"""Options, made from the parameters' declarations. One that is left out arrives as None."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..methods import table
from ..settings import parameters as p

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(path_type=Path, readable=False)
_OTHER_SPELLINGS = {"color": ["--colour"]}


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, listed in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def option(parameter: p.Parameter, *, default: bool = True) -> Decorator:
    """The option for a parameter, which checks the value later, as it does for the API."""
    names = ["--" + parameter.name.replace("_", "-"), *_OTHER_SPELLINGS.get(parameter.name, [])]
    if parameter.kind is bool:
        return click.option(*names, is_flag=True, default=None, help=parameter.help)
    shown = default and parameter.default is not None
    help = parameter.help + (f"  [default: {parameter.default}]" if shown else "")
    kind = numbers(float) if parameter.kind is tuple else parameter.kind
    metavar = "[" + "|".join(parameter.choices) + "]" if parameter.choices else None
    if metavar and len(metavar) > 40:
        metavar = "NAME"
        help = (
            f"{parameter.help} One of: "
            f"{', '.join(parameter.choices)}.{help.removeprefix(parameter.help)}"
        )
    metavar = {"spacing": "Z,Y,X", "model": "FILE"}.get(parameter.name, metavar)
    return click.option(*names, parameter.name, type=kind, metavar=metavar, help=help)


def flag(name: str, help: str) -> Decorator:
    """A switch."""
    return click.option(name, is_flag=True, help=help)


def numbers(kind: type) -> Callable[[str], tuple[Any, ...]]:
    """A parser of numbers with commas between them."""

    def parse(text: str) -> tuple[Any, ...]:
        try:
            return tuple(kind(part) for part in text.split(","))
        except ValueError:
            raise ValueError(
                f"expected numbers with commas between, such as 5,20, but got {text!r}."
            ) from None

    return parse


def _region(text: str) -> tuple[slice, slice]:
    values = numbers(int)(text)
    if len(values) != 4 or min(values[:2]) < 0 or min(values[2:]) < 1:
        raise ValueError(
            f"expected X,Y,WIDTH,HEIGHT in pixels, such as 10,20,64,64, but got {text!r}."
        )
    x, y, width, height = values
    return slice(y, y + height), slice(x, x + width)


def _axis(text: str) -> int | str | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    if not text.removeprefix("-").isdecimal():
        raise ValueError(f"expected auto, none or an axis number, but got {text!r}.")
    return int(text)


def take(arguments: dict[str, Any], names: Any) -> dict[str, Any]:
    """Remove some arguments, and return those of them that were given."""
    taken = {name: arguments.pop(name) for name in names if name in arguments}
    return {
        name: value for name, value in taken.items() if value is not None or name == "channel_axis"
    }


def _shared_option(name: str) -> Decorator:
    """The option for a parameter that several methods have, perhaps with different defaults."""
    each = [o for method in table.METHODS.values() for o in method.options if o.name == name]
    if name == "color":
        help = (
            "With --method auto: auto, rgb, independent or joint. For diffusions: independent, "
            "coupled or opponent; alone, those three choose perona-malik."
        )
        return option(replace(p.COLOR, help=help, choices=()), default=False)
    return option(each[0], default=len({parameter.default for parameter in each}) == 1)


BACKEND = option(p.BACKEND)
JSON = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
OVERWRITE = flag("--overwrite", "Replace an existing file that gpudiff has no record of writing.")
REFERENCE = click.option("--reference", type=PATH, help="The same image without noise.")
REGION = click.option(
    "--region",
    type=_region,
    metavar="X,Y,W,H",
    help="Give this region's mean and standard deviation.",
)
CHANNEL_AXIS = click.option(
    "--channel-axis",
    type=_axis,
    default="auto",
    metavar="[auto|none|N]",
    help="Which axis of a .npy or Zarr array holds channels.",
)
METHOD = together(
    option(table.METHOD),
    click.option("--preset", type=PATH, help="Take the method and its options from this file."),
    *map(_shared_option, table.OPTIONS),
)
STACK = together(option(p.STACK), option(p.AXES))
OUTPUT = together(
    option(p.FORMAT, default=False),
    option(p.QUALITY),
    option(p.DTYPE),
    flag("--allow-loss", "Convert even if depth, alpha or frames are lost."),
    CHANNEL_AXIS,
    option(p.MAX_PIXELS),
    BACKEND,
    OVERWRITE,
    flag("--dry-run", "Say what would be done, and the time and space it needs. Write nothing."),
    JSON,
    flag("--quiet", "Print only failures."),
)
FOLDER = together(
    click.option(
        "--include",
        multiple=True,
        metavar="PATTERN",
        help="Process only the files that match, such as '*.tif'. May be repeated.",
    ),
    click.option(
        "--exclude",
        multiple=True,
        metavar="PATTERN",
        help="Skip the files that match. May be repeated.",
    ),
    flag("--redo", "Process the files that are already done again."),
    option(p.LIMIT),
    option(p.WORKERS),
    option(p.MEMORY),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
)
