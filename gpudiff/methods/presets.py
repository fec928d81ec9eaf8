"""Presets: a method and its options, as JSON that people may edit."""

import json
from collections.abc import Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from ..settings.naming import as_flags
from .choosing import Settings, settings
from .table import OPTIONS

FORMAT = 1
_LARGEST = 20_000  # bytes


def dumps(method: str, options: Mapping[str, Any]) -> str:
    """A preset's text."""
    return json.dumps({"format": FORMAT, "method": method, **options}, indent=2) + "\n"


def choose(
    preset: str | PathLike[str] | None, method: str | None, options: Mapping[str, Any]
) -> Settings:
    """The settings for a run. What is given outright takes the place of what the preset says."""
    if preset is None:
        return settings(method, **options)
    try:
        stored = _load(Path(preset))
        if isinstance(stored.get("model"), str):
            stored["model"] = Path(preset).parent / stored["model"]
        with as_flags(False):
            named = settings(stored.pop("method", None), **stored).method
    except ValueError as error:
        raise ValueError(f"In the preset {preset}: {error}") from None
    return settings(method or named, **stored | dict(options))


def _load(path: Path) -> dict[str, Any]:
    try:
        # Given bytes, json allows for a byte-order mark, and for UTF-16.
        with path.open("rb") as file:
            text = file.read(_LARGEST + 1)
        if len(text) > _LARGEST:
            raise ValueError("it is far too large to be a preset. `gpudiff tune` writes presets.")
        stored = json.loads(text, object_pairs_hook=_without_repeats, parse_int=_number)
    except OSError as error:
        raise ValueError(f"{error.strerror}. `gpudiff tune` writes presets.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(
            f"it is not valid JSON: {error}. Correct it, or make one with `gpudiff tune`."
        ) from None
    if not isinstance(stored, dict):
        raise ValueError('it must be an object, such as {"format": 1, "kappa": 20}.')
    if (format := stored.pop("format", FORMAT)) != FORMAT:
        fix = "Upgrade gpudiff" if isinstance(format, int) else "Write it as a bare number"
        raise ValueError(f"its format is {format!r}, and this gpudiff reads {FORMAT}. {fix}.")
    known = ["method", *OPTIONS]
    if unknown := [key for key in stored if key not in known]:
        guess = get_close_matches(unknown[0].lower(), known, 1)
        fix = f"Did you mean {guess[0]!r}?" if guess else f"The keys are {', '.join(known)}."
        raise ValueError(f"unknown key {', '.join(map(repr, unknown))}. {fix}")
    return stored


def _number(text: str) -> int | float:
    return int(text) if len(text) < 20 else float(text)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"the key {repeated[0]!r} appears twice. Remove one.")
    return dict(pairs)
