"""What each release offered and stored must keep working.

Versions 1.0.0 to 1.3.0 are commits a087f19, 0987b9b, 00a2957 and 84e942e. Each wrote every file in
the folder of its name. Never change them.
"""

import hashlib
import inspect
import json
import re
import shutil
from functools import reduce
from importlib import import_module
from pathlib import Path

import click
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff.cli import main
from tests.support import load

HERE = Path(__file__).parent
# The name that git gives to each release's `tests/public_surface.txt`.
BLOBS = {
    "1.0.0": "50b5c00c679c8ae34edd3abcd5362a72aeb5db70",
    "1.1.0": "7de1f41d8345592509f5435619b2f16fdf937020",
    "1.2.0": "afb8551e300834169c69790afae3d6b6e1af2b7e",
    "1.3.0": "5136952f7d94a3f35e6c17321558f04a53ad9ee1",
}
SURFACES = {version: (HERE / version / "surface.txt").read_text().splitlines() for version in BLOBS}
SURFACE = sorted({line for lines in SURFACES.values() for line in lines})
RUNS = [
    *((version, "auto", None) for version in BLOBS),
    *((version, "tuned", "preset.json") for version in BLOBS),
    ("1.1.0", "fast", "fast.json"),
    ("1.1.0", "srad", "srad.json"),
    ("1.2.0", "noisy", "noisy.json"),
    ("1.3.0", "striped", "striped.json"),
]


@pytest.mark.parametrize("version", BLOBS)
def test_the_released_list_is_unedited(version):
    text = "".join(line + "\n" for line in SURFACES[version]).encode()
    assert hashlib.sha1(b"blob %d\0" % len(text) + text).hexdigest() == BLOBS[version]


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


@pytest.mark.parametrize(("version", "name", "preset"), RUNS)
def test_files_that_it_finished_are_recognised(tmp_path, version, name, preset):
    folder = HERE / version
    out = shutil.copytree(folder / "batch" / name, tmp_path / name)
    entries = map(json.loads, (out / ".gpudiff-manifest.jsonl").read_text().splitlines()[1:])
    files = gpudiff.batch.run(folder / "batch/in", out, preset=preset and folder / preset).files
    assert [file.status for file in files] == ["unchanged"] * 2
    assert {f.input: list(f.parameters) for f in files} == {
        entry["input"]: entry["parameters"] for entry in entries
    }


@pytest.mark.parametrize(
    ("version", "name", "preset"), [run for run in RUNS if run[1] in ("tuned", "srad")]
)
def test_its_preset_gives_its_pixels(tmp_path, version, name, preset):
    gpudiff.batch.run(HERE / version / "batch/in", tmp_path, preset=HERE / version / preset)
    assert_array_equal(load(tmp_path / "a.png"), load(HERE / version / "batch" / name / "a.png"))


@pytest.mark.parametrize("kind", ["flat", "volume"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("edge_enhancing", {"kappa": 4}),
        ("coherence_enhancing", {"kappa": 1}),
        ("srad", {}),
        ("gradient_diffusion", {}),
        ("curvature_diffusion", {}),
        ("curvature_flow", {}),
    ],
)
def test_its_filters_give_its_results(backend, name, options, kind):
    with np.load(HERE / "1.1.0/filters.npz") as stored:
        result = getattr(gpudiff.filters, name)(stored[kind], backend=backend, **options)
        assert_allclose(result, stored[f"{name} {kind}"], atol=0.01)


@pytest.mark.parametrize(
    ("package", "names"),
    [
        ("dicom", "find_groups holds_image read write"),
        ("jpeg", "decode read write"),
        ("jxl", "read write"),
        ("tiff", "find_groups read write"),
    ],
)
def test_what_a_codec_listed_can_still_be_imported(package, names):
    module = import_module(f"gpudiff.files.{package}")
    assert all(callable(getattr(module, name)) for name in names.split())
