"""The examples in the docstrings and the manual run.

Each page's `python` and `sh` blocks run in order, in one folder. A `text` block is not run.
"""

import doctest
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import ROOT, cli, missing

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "examples/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("gpudiff/**/*.py")) if ">>>" in path.read_text()]
WITH_EXAMPLES.remove(ROOT / "gpudiff/nn.py")  # It needs torch, and its own tests run it.


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_docstrings(path):
    module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module, extraglobs={"np": import_module("numpy")})
    assert tried
    assert not failed


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    needs_torch = any(re.search(r"import torch|gpudiff\.learn", code) for _, code in blocks(page))
    if needs_torch and not find_spec("torch"):
        missing("torch")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(["sh", "-e", "-c", code], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_every_flag_is_documented():
    manual = (ROOT / "docs/commands.md").read_text()
    for command in re.findall(r"^  ([a-z]+)  ", cli("--help").stdout, re.MULTILINE):
        for flag in re.findall(r"^  (--[a-z-]+)", cli(command, "--help").stdout, re.MULTILINE):
            assert flag in manual, (command, flag)
