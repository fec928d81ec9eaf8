"""The lines that say what gpudiff did to a file: one for each pass, beside the user's own text."""

import re

KEY = "gpudiff"  # under which formats with named texts keep them
_LINE = re.compile(r"gpudiff \d[\w.]*: ")


def is_ours(text: str) -> bool:
    """Whether all of a text is such lines."""
    return all(_LINE.match(line) for line in text.splitlines())


def ours_in(text: str) -> list[str]:
    """Those among a text's lines."""
    return [line for line in text.splitlines() if _LINE.match(line)]


def extended(earlier: str, history: str, separator: str = "\n") -> str:
    """A text that may be empty, and then the new lines."""
    return separator.join(filter(None, [earlier, *history.splitlines()]))
