"""Each way of installing gives a gpudiff that runs outside the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from tests.support import ROOT, tool


def run(*command, cwd, **environment):
    env = {k: v for k, v in os.environ.items() if k != "GPUDIFF_BACKEND"} | environment
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def install_and_run(requirement, folder, **environment):
    pip = [sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-cache-dir"]
    run(*pip, "--no-build-isolation", "--target", "site", requirement, cwd=folder, **environment)
    # With -S, Python finds our dependencies but ignores the editable install of the checkout.
    path = os.pathsep.join([str(folder / "site"), sysconfig.get_path("purelib")])
    command = [sys.executable, "-S", "site/bin/gpudiff", "batch", ROOT / "examples/noisy", "out"]
    done = run(
        *command,
        "--include",
        "*.png",
        "--json",
        cwd=folder,
        PYTHONPATH=path,
        CUDA_VISIBLE_DEVICES="",
    )
    assert json.loads(done.stdout)["done"] == 2
    return json.loads(done.stdout)["backends"], done.stderr


def test_a_wheel_built_from_the_sdist(tmp_path):
    hasty = tmp_path / "hasty"  # This is a test of packaging, which need not wait for -O3.
    hasty.write_text(f'#!/bin/sh\nexec {tool("c++")} "$@" -Og\n')
    hasty.chmod(0o755)
    run(
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "-o",
        ".",
        ROOT,
        cwd=tmp_path,
        CXX=str(hasty),
        GPUDIFF_BUILD="quick",
    )
    (wheel,) = tmp_path.glob("*.whl")
    assert "gpudiff/kernels/cuda/fused.cu" in zipfile.ZipFile(wheel).namelist()
    assert install_and_run(wheel, tmp_path)[0] == ["native"]


def test_with_no_compiler_the_build_asks_for_zig(tmp_path):
    code = "import hatchling.build as b; print(*b.get_requires_for_build_wheel())"
    for compiler, wanted in (("no-such-compiler", True), (tool("c++"), False)):
        assert (
            "ziglang" in run(sys.executable, "-c", code, cwd=ROOT, CXX=compiler).stdout
        ) == wanted


def test_a_git_url_with_no_compiler_at_all(tmp_path):
    tool("git")
    if not (ROOT / ".git").exists():
        pytest.skip("This copy is not a git clone.")
    (tmp_path / "ziglang.py").write_text("raise SystemExit(1)")
    broken = {"CXX": "no-such-compiler", "PYTHONPATH": str(tmp_path)}
    backends, messages = install_and_run(f"git+{ROOT.as_uri()}", tmp_path, **broken)
    assert backends == ["numpy"]
    assert messages.count("Install a C++17 compiler") == 1
