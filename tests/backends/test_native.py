import ctypes
import multiprocessing
import os
import platform
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff import BackendError
from gpudiff.arrays.checking import inspect
from gpudiff.backends.native import Native
from gpudiff.backends.native.library import INSTRUCTION_SETS
from gpudiff.backends.threads import thread_count
from gpudiff.methods import checkup
from gpudiff.models.model import shipped
from gpudiff.models.shapes import macros
from gpudiff.noise.sampling import sample_values
from gpudiff.operations.trained.plan import model_test
from tests.support import ROOT, noisy, photo, python, random, tool

CPU = pytest.mark.parametrize("backend", ["numpy", "native"], indirect=True)


@pytest.fixture(autouse=True)
def default_threads():
    yield
    gpudiff.set_threads(None)


@pytest.mark.parametrize("simd", INSTRUCTION_SETS)
def test_each_instruction_set(native, simd, monkeypatch):
    if simd not in Native().library.usable:
        monkeypatch.setenv("GPUDIFF_SIMD", simd)
        with pytest.raises(BackendError, match="this processor runs"):
            Native()
        return
    monkeypatch.setenv("GPUDIFF_SIMD", simd)
    assert [checkup.check(Native(), job) for job in checkup.jobs()] == [None] * len(checkup.jobs())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The install built it for this machine.")
def test_builds_for_arm(tmp_path):
    flags = [
        "-std=c++17",
        "-Wall",
        "-Werror",
        "-Wno-psabi",
        *(f"-D{name}={value}" for name, value in macros().items()),
        "-shared",
        "-fPIC",
        "-o",
        tmp_path / "arm.so",
    ]
    subprocess.run(
        [tool("aarch64-linux-gnu-g++"), ROOT / "kernels/cpu/library.cpp", *flags], check=True
    )
    assert (tmp_path / "arm.so").read_bytes()[18] == 183  # ELF's number for AArch64


@CPU
@pytest.mark.parametrize(
    "operation",
    [
        partial(gpudiff.diffuse, kappa=30),
        partial(gpudiff.diffuse, kappa=30, iterations=3, scheme="central", presmooth=1),
        partial(gpudiff.diffuse, kappa=30, color="opponent"),
        partial(gpudiff.filters.snn_mean),
        partial(gpudiff.denoise, sigma=30, fast=True),
        partial(gpudiff.filters.gradient_diffusion, iterations=2),
    ],
)
@pytest.mark.parametrize("shape", [(413, 391), (413, 391, 3)])
def test_the_thread_count_does_not_change_the_result(backend, operation, shape):
    results = []
    for threads in (1, 2, 5):
        gpudiff.set_threads(threads)
        results.append(operation(random(shape), backend=backend))
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_a_series_starts_its_threads_once_and_they_change_nothing(native, monkeypatch):
    frames, started, start = noisy(np.stack([photo(side=300)] * 3)), [], threading.Thread.start
    gpudiff.set_threads(1)
    expected = gpudiff.denoise(frames, axes="TYX", sigma=25, backend="native")
    gpudiff.set_threads(5)
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(self) or start(self))
    assert_array_equal(gpudiff.denoise(frames, axes="TYX", sigma=25, backend="native"), expected)
    assert 0 < len(started) < 20
    assert not any(thread.is_alive() for thread in started)


def test_the_thread_count_follows_affinity_and_can_be_set(monkeypatch):
    code = "from gpudiff.backends.threads import *; os.sched_setaffinity(0, {%d}); "
    code += "print(thread_count())"
    assert python(code % min(os.sched_getaffinity(0))).stdout == "1\n"
    monkeypatch.setenv("GPUDIFF_THREADS", "7")
    assert thread_count() == 7
    gpudiff.set_threads(3)
    assert thread_count() == 3


def test_several_threads_at_once(backend):
    images, run = (
        [random((70, 300), seed=n) for n in range(6)],
        partial(gpudiff.diffuse, backend=backend),
    )
    with ThreadPoolExecutor(6) as pool:
        assert_array_equal(list(pool.map(run, images)), list(map(run, images)))


@CPU
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_a_fork(backend):
    image, run = random((400, 400)), partial(gpudiff.diffuse, backend=backend)
    expected = run(image)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(run, [image]).get(60), expected)


@CPU
def test_ctrl_c_ends_a_call_that_would_take_hours(backend):
    code = f"""
import os, signal, threading, numpy, gpudiff
image, diffuse = numpy.random.rand(2000, 2000), gpudiff.diffuse
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
diffuse(image, kappa=1, iterations=10**7, backend={backend!r})
"""
    assert python(code).stderr.endswith("KeyboardInterrupt\n")


def test_memory_is_the_output_and_little_more(native):
    code = """
import resource, numpy, gpudiff
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
image, diffuse = numpy.random.default_rng(0).random((6000, 6000), "f4"), gpudiff.diffuse
gpudiff.set_threads(2)
before = peak()
diffuse(image, iterations=60, backend="native")
print(peak() - before - image.nbytes)
"""
    assert int(python(code).stdout) < 64e6


@pytest.mark.parametrize("sigma", [2.6, 25])
@pytest.mark.parametrize("colour", [False, True])
def test_the_stages_equal_their_definition(native, colour, sigma):
    run = partial(gpudiff.denoise, noisy(photo(colour=colour, side=200), sigma), sigma=sigma)
    assert_allclose(run(backend="native"), run(backend="numpy"), atol=0.01)


@pytest.mark.parametrize("height", [1e3, 1e5, 1e12])
def test_a_star_that_the_sample_misses_is_the_same_in_any_tile(native, monkeypatch, height):
    y, x = np.indices((700, 700))
    sampled_rows = np.unique(sample_values(inspect(y, None)))
    row = max(range(20, 100), key=lambda row: np.abs(sampled_rows - row).min())
    image = noisy(height * np.exp(-((y - row) ** 2 + (x - 356) ** 2) / 2), 1)
    assert sample_values(inspect(image, None)).max() < 10
    whole = gpudiff.denoise(image, backend="native")
    assert_allclose(whole, gpudiff.denoise(image, backend="numpy"), rtol=0, atol=1 / 20)
    monkeypatch.setattr("gpudiff.operations.trained.scheduling._NATIVE_SIDE", 350)
    assert_array_equal(gpudiff.denoise(image, backend="native"), whole)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("model", ["grey", "grey-white", "colour", "colour-jpeg", "mosaic"])
def test_one_pass_equals_the_definition_in_every_band(native, model, threads):
    """The image is tall enough to go round each ring of rows many times."""
    gpudiff.set_threads(threads)
    assert model_test(shipped(model), (1100, 90)).mismatch(Native()) is None


def test_one_pass_over_the_slices_of_a_volume(native):
    test = model_test(shipped("grey"), (19, 40))._replace(shape=(1, 5, 19, 40))
    assert test.mismatch(Native()) is None


def test_the_stage_for_avx512_on_any_processor(native, tmp_path, monkeypatch):
    """The same source with vectors of 64 bytes, which the compiler makes of this machine's."""
    flags = [f"-D{name}={value}" for name, value in (macros() | {"GD_VECTOR_BYTES": 64}).items()]
    flags += [
        "-std=c++17",
        "-O1",
        "-Wno-psabi",
        "-fno-strict-aliasing",
        "-shared",
        "-fPIC",
        "-xc++",
    ]
    library = tmp_path / "wide.so"
    subprocess.run(
        [tool("g++"), *flags, ROOT / "kernels/cpu/stream.h", "-w", "-o", library], check=True
    )
    backend = Native()
    for kernel in "stage", "stream":
        monkeypatch.setattr(backend.library._library, kernel, ctypes.CDLL(str(library))[kernel])
    for model in "grey", "colour-white", "volume", "colour-fast":
        test = model_test(shipped(model), (19, 230))
        assert test.mismatch(backend) is None
