"""`scripts/try-gpu --offline`, in a bare checkout, with a Python that has only what it needs."""

import os
import re
import shutil
import subprocess
import sys
import venv
from importlib.metadata import PackageNotFoundError, distribution, distributions
from pathlib import Path

from packaging.requirements import Requirement

from tests.support import ROOT

FEW = "test_replay or test_sharing or test_a_folder_keeps_its_names"


def bare_python(folder):
    """An environment with links to the few packages, and to those that they require."""
    venv.create(folder, symlinks=True)
    (packages,) = folder.glob("lib/*/site-packages")
    wanted = ["numpy", "scipy", "pillow", "click", "tqdm", "pytest"]
    wanted += [d.name for d in distributions() if d.name.startswith(("cupy", "nvidia-cuda-nvrtc"))]
    for name in wanted:
        try:
            found = distribution(name)
        except PackageNotFoundError:
            continue
        needs = map(Requirement, found.requires or ())
        wanted += [r.name for r in needs if not r.marker and r.name not in wanted]
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(found.locate_file(top))
    return folder / "bin/python"


def try_gpu(tmp_path, *arguments):
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "__pycache__", "docs"))
    command = [checkout / "scripts/emulate-gpu", checkout / "scripts/try-gpu", "--offline"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("GPUDIFF", "PYTEST"))}
    environment["PYTHON"] = str(bare_python(tmp_path / "python"))
    done = subprocess.run([*command, *arguments], cwd=tmp_path, env=environment, text=True)
    return done.returncode, Path(tmp_path, "gpudiff-gpu-report.txt").read_text()


def test_all_steps_pass_on_the_emulated_device(double, tmp_path):
    """All test modules load. The tests themselves have run already, so only a few run again."""
    status, report = try_gpu(tmp_path, "--minutes=20", f"--tests={FEW}")
    assert status == 0, report
    assert re.findall("^## (.*)", report, re.MULTILINE)[1] == "timings"
    assert re.search(r"stage<\d> +\d+ launches +[\d.]+ ms +[\d.]+% of the peak", report)
    assert "cuda: ok" in report
    assert sum(map(int, re.findall(r"(\d+) passed", report))) >= 14
    assert re.search(r"SKIPPED.*(imagecodecs|tifffile) is not installed", report)
    assert not re.search(r"SKIPPED.*(test_replay|test_sharing)", report)


def test_a_step_that_fails_or_hangs_stops_no_other(tmp_path):
    from scripts.card import Report

    with (tmp_path / "report").open("w") as file:
        report = Report(file, 26, dict(os.environ))
        report.alone(
            "hangs", [sys.executable, "-uc", "print('so far'); __import__('time').sleep(99)"], 0.3
        )
        report.beside_others("crashes", [sys.executable, "-c", "__import__('os').abort()"])
        report.beside_others("works", [sys.executable, "-c", "print('fine')"])
    assert report.failed == ["hangs", "crashes"]
    assert re.search(r"so far.*out of time.*fine", (tmp_path / "report").read_text(), re.DOTALL)
