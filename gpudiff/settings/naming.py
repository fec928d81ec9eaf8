"""Naming an option in a message as its reader would type it: as an argument, or as a flag."""

from contextlib import AbstractContextManager
from contextvars import ContextVar

from .context import holding

_flags = ContextVar("flags", default=False)


def as_flags(flags: bool = True) -> AbstractContextManager[bool]:
    """Make this thread's messages name flags, for a while."""
    return holding(_flags, flags)


def names_flags() -> bool:
    """Whether messages are for the command line."""
    return _flags.get()


def named(option: str, value: object = ...) -> str:
    """`channel_axis=0`, or `--channel-axis 0`. The value may be left out."""
    if not names_flags():
        return option if value is ... else f"{option}={value!r}"
    flag = "--" + option.replace("_", "-")
    return flag if value is ... else f"{flag} {'none' if value is None else value}"
