"""Giving a context variable a value for the length of a block."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")


@contextmanager
def holding(variable: ContextVar[Any], value: Value) -> Iterator[Value]:
    """Within this block, the variable has that value in this thread."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)
