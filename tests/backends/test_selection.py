"""`auto` survives each way that a backend breaks; a backend asked for by name explains."""

import numpy as np
import pytest

import gpudiff
from tests.support import load, noisy, photo, python, save, to_bytes

TRY = """
import warnings, numpy, gpudiff
from gpudiff.backends import cuda, selection
cuda.gpu_present = lambda: PRESENT
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    results = [gpudiff.diffuse(numpy.eye(4), kappa=1).sum() for _ in range(2)]
assert numpy.allclose(results, 4) and selection.select("auto").name != "cuda"
print(sum("GPU" in str(w.message) for w in caught))
try:
    gpudiff.diffuse(numpy.eye(4), backend="cuda")
except gpudiff.BackendError as error:
    print(error)
"""
BREAKAGES = {
    "no CuPy": ("import sys; sys.modules['cupy'] = None", "extra `cuda13`"),
    "no driver": (
        "import cupy\ndef count(): raise cupy.cuda.runtime.CUDARuntimeError(35)\n"
        "cupy.cuda.runtime.getDeviceCount = count",
        "NVIDIA driver",
    ),
    "no NVRTC": (
        "import cupy\ndef compile(*a, **k): raise RuntimeError('CuPy failed to load libnvrtc.so')\n"
        "cupy.cuda.compiler._compile_module_with_cache = compile",
        "libnvrtc.so. NVRTC may be missing",
    ),
    "too old": (
        "import os, cuda_double; cuda_double.DEVICE.capability = 3, 5\n"
        "os.environ['CUPY_CACHE_IN_MEMORY'] = '1'",
        "extra `cuda12`",
    ),
    "wrong results": (
        "from gpudiff.operations import COPY, Diffusion\n"
        "Diffusion.launch = lambda _, *arguments: COPY.launch(*arguments)",
        "failed its self-test: diffuse exponential gives",
    ),
}


@pytest.mark.parametrize(("breakage", "advice"), BREAKAGES.values(), ids=BREAKAGES)
def test_broken_cuda(double, breakage, advice):
    done = python(breakage + TRY.replace("PRESENT", "True"), emulated=True)
    assert done.stdout.startswith("1\n"), done.stderr
    assert advice in done.stdout


def test_an_unwritable_home(double, tmp_path):
    (tmp_path / "file").touch()
    home = str(tmp_path / "file" / "home")
    code = TRY.replace("PRESENT", "True")
    done = python("import os; os.environ.pop('CUPY_CACHE_DIR')" + code, HOME=home)
    assert done.stdout.startswith("1\n"), done.stderr
    assert "Set CUPY_CACHE_DIR" in done.stdout


def test_no_warning_without_a_gpu():
    done = python(BREAKAGES["no CuPy"][0] + TRY.replace("PRESENT", "False"))
    assert done.stdout.startswith("0\nCuPy does not load"), done.stderr


def test_a_fork_after_cuda_falls_back(double):
    code = """
import os, gpudiff
from gpudiff.backends import cuda, selection
cuda.gpu_present = lambda: True
print(selection.select("auto").name, flush=True)
if not os.fork():
    print(selection.select("auto").name != "cuda", flush=True)
    os._exit(0)
os.wait()
"""
    done = python(code, emulated=True)
    assert done.stdout == "cuda\nTrue\n"
    assert "spawn" in done.stderr


def test_the_environment_sets_the_default():
    code = "from gpudiff.backends.selection import select; print(select('auto').name)"
    assert python(code, GPUDIFF_BACKEND="numpy").stdout == "numpy\n"
    assert "GPUDIFF_BACKEND must be one of" in python(code, GPUDIFF_BACKEND="fast").stderr


SABOTAGE = """
from gpudiff.backends.cuda import kernels
from gpudiff.cli import main
source = kernels.source
kernels.source = lambda name: source(name).replace("u - outflow", "u + outflow")
main(["batch", *ARGUMENTS])
"""


@pytest.mark.parametrize("backend_name", ["auto", "cuda"])
def test_a_sabotaged_stage_ruins_no_image(double, tmp_path, backend_name):
    image = to_bytes(noisy(photo(side=48)))
    for name in "ab":
        save(tmp_path / f"in/{name}.png", image)
    arguments = [str(tmp_path / "in"), str(tmp_path / "out"), "--fast", "--backend", backend_name]
    done = python(SABOTAGE.replace("ARGUMENTS", repr(arguments)), emulated=True)
    assert "The cuda backend failed its self-test: denoise grey-white-fast gives" in done.stderr
    if backend_name == "cuda":
        assert done.returncode == 2
        assert not list(tmp_path.glob("out/*.png"))
        return
    assert (done.returncode, done.stderr.count("Warning: Running on the CPU")) == (0, 1)
    assert (
        np.abs(load(tmp_path / "out/b.png") - gpudiff.denoise(image, fast=True).astype(int)).max()
        <= 1
    )


def test_a_gpu_that_fails_its_check_fails_the_tests(double):
    code = """
import pytest
from gpudiff.operations import SelfTest
SelfTest.mismatch = lambda *_: "is wrong"
raise SystemExit(pytest.main(["-q", "-k", "wide_integers and cuda", "tests/arrays"]))
"""
    assert "1 failed" in python(code, GPUDIFF_TEST_BACKENDS="").stdout


def test_a_cold_start_says_that_it_compiles(double, tmp_path):
    save(tmp_path / "a.png", to_bytes(noisy(photo(side=24))))
    arguments = ["denoise", str(tmp_path / "a.png"), str(tmp_path / "b.png"), "--fast"]
    code = (
        "import os; os.environ['CUPY_CACHE_IN_MEMORY'] = '1'\nfrom gpudiff.cli "
        f"import main; main({arguments})"
    )
    assert python(code, emulated=True).stderr.count("Compiling stage<0> for the GPU") == 1
