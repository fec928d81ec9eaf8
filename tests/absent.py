"""Letting test modules load on a machine that lacks some of the packages that they import.

A compute node may have little more than CuPy. There, only a test that uses a missing package is
skipped. gpudiff's own imports are left alone, so they fail as they would for a user.
"""

import builtins
import os
import re
import sys
from importlib.util import find_spec

import pytest

EXCUSED = False


class Absent:
    """Stands for a missing package, and for anything in it."""

    def __init__(self, package):
        self._reason = f"{package} is not installed"

    def __getattr__(self, name):
        if name.startswith("__array") and "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(self._reason)
        if name.startswith("_") or name.startswith("pytest"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments, **_):
        if "PYTEST_CURRENT_TEST" in os.environ:
            pytest.skip(self._reason)
        if not (arguments and getattr(arguments[0], "__name__", "").startswith("test_")):
            return self
        return pytest.mark.skip(self._reason)(arguments[0])  # as a decorator

    def __or__(self, _):
        return self

    __getitem__ = __or__
    __iter__ = None


def skip_for_a_missing_codec(said):
    """If a command has said that it lacks a package, on a machine where that is excused."""
    if EXCUSED and (found := re.search(r"needs the package (\w+)", said)):
        pytest.skip(f"{found[1]} is not installed")


def excuse_missing_packages():
    global EXCUSED
    EXCUSED = True
    real = builtins.__import__

    def lenient(name, globals=None, locals=None, fromlist=(), level=0):
        package = name.partition(".")[0]
        importer = (globals or {}).get("__name__", "")
        ours = importer.startswith("tests.") and not level and package not in sys.modules
        if ours and not find_spec(package):
            return Absent(package)
        return real(name, globals, locals, fromlist, level)

    builtins.__import__ = lenient
