"""What version 1.0.0 (commit a087f19) offered and stored must keep working.

That version wrote every other file in this folder. Never change them.
"""

import hashlib
import inspect
import json
import re
import shutil
from functools import reduce
from pathlib import Path

import click
import pytest
from numpy.testing import assert_array_equal

import gpudiff
from gpudiff.cli import main
from tests.support import load

HERE = Path(__file__).parent
SURFACE = (HERE / "surface.txt").read_text().splitlines()


def test_the_released_list_is_unedited():
    """This is the name that git gives to `a087f19:tests/public_surface.txt`."""
    text = "".join(line + "\n" for line in SURFACE).encode()
    assert (
        hashlib.sha1(b"blob %d\0" % len(text) + text).hexdigest()
        == "50b5c00c679c8ae34edd3abcd5362a72aeb5db70"
    )


@pytest.mark.parametrize("line", [line for line in SURFACE if line.startswith("gpudiff.")])
def test_a_released_call_still_binds(line):
    name, parameters = re.fullmatch(r"gpudiff\.([\w.]+)(\(.*\))", line).groups()
    thing = reduce(getattr, name.split("."), gpudiff)
    if name == "BackendError":
        assert issubclass(thing, RuntimeError)
        return
    old = inspect.signature(eval(f"lambda {parameters[1:-1].replace('<factory>', '...')}: 0"))
    new = inspect.signature(thing)
    named = [p for p in old.parameters.values() if p.kind != p.VAR_KEYWORD]
    positional = [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert new.bind(*positional).arguments == {name: name for name in positional}
    new.bind(**{p.name: None for p in named})
    new.bind(**{p.name: None for p in named if p.default is p.empty})
    if len(named) < len(old.parameters):
        new.bind(*positional, kappa=1)
    for p in named:
        assert p.default in (p.empty, ..., new.parameters[p.name].default), p.name


@pytest.mark.parametrize("line", [line for line in SURFACE if line.startswith("gpudiff ")])
def test_a_released_command_keeps_its_flags(line):
    _, name, *words = line.split()
    parameters = main.commands[name].params
    arguments = [p.human_readable_name for p in parameters if isinstance(p, click.Argument)]
    assert arguments == [word for word in words if word[0] != "-"]
    assert {word for word in words if word[0] == "-"} <= {f for p in parameters for f in p.opts}


@pytest.mark.parametrize(("name", "preset"), [("auto", None), ("tuned", HERE / "preset.json")])
def test_files_that_it_finished_are_recognised(tmp_path, name, preset):
    out = shutil.copytree(HERE / "batch" / name, tmp_path / name)
    entries = map(json.loads, (out / ".gpudiff-manifest.jsonl").read_text().splitlines()[1:])
    files = gpudiff.batch.run(HERE / "batch/in", out, preset=preset).files
    assert [file.status for file in files] == ["unchanged"] * 2
    assert {f.input: list(f.parameters) for f in files} == {
        entry["input"]: entry["parameters"] for entry in entries
    }


def test_its_preset_gives_its_pixels(tmp_path):
    gpudiff.batch.run(HERE / "batch/in", tmp_path, preset=HERE / "preset.json")
    assert_array_equal(load(tmp_path / "a.png"), load(HERE / "batch/tuned/a.png"))
