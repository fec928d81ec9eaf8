import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff.methods.table import METHODS
from gpudiff.napari.work import Job, layer_axes
from tests.support import ROOT, cli, load, missing, noisy, photo, save, to_bytes, tool


def test_in_real_napari(tmp_path):
    if not find_spec("napari"):
        missing("napari")
    screen = [tool("xvfb-run"), "--auto-servernum", "--server-args=-screen 0 1280x800x24"]
    command = [*screen, sys.executable, "-m", "tests.napari.session", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    save(tmp_path / "in/a.png", image := to_bytes(noisy(photo())))
    cli("batch", tmp_path / "in", tmp_path / "out", "--preset", tmp_path / "preset.json")
    assert_array_equal(load(tmp_path / "out/a.png"), gpudiff.diffuse(image, iterations=10))


@pytest.mark.parametrize("method", METHODS)
def test_a_preview_is_part_of_the_whole_result(method):
    frames = noisy(np.stack([photo(side=300)] * 2), 10).astype("f4").clip(1)
    job = Job(frames, (1, 1, 1), False, "NYX", method, 0.6)
    whole = job.compute(np.s_[0:2, 0:300, 0:300])
    assert np.std(whole - frames) > 0.5
    assert_allclose(job.compute(np.s_[1:2, 171:203, 5:40]), whole[1:2, 171:203, 5:40], atol=1e-3)


def test_a_preview_of_a_series_is_a_frame_of_the_whole_result():
    frames = noisy(np.stack([photo(side=64)] * 12), 10).astype("f4")
    axes = layer_axes(frames.shape, "auto", volume=True, series=True)
    job = Job(frames, (1, 1, 1), False, axes, "auto", 1)
    expected = gpudiff.denoise(frames, axes="TYX")
    assert_allclose(job.compute(np.s_[5:6, 10:40, 0:64]), expected[5:6, 10:40], atol=1e-3)
    assert layer_axes((5, 2, 9, 64, 64), "heat", volume=True, series=True) == "NNZYX"


def test_a_preview_without_stripes_is_part_of_the_whole_result():
    image = noisy(photo(side=300), 5) + noisy(np.zeros(300), 8, 1)
    job = Job(image, (1, 1), False, "YX", "auto", 1, "columns")
    expected = gpudiff.denoise(image, stripes="columns")
    assert_allclose(job.compute(np.s_[200:240, 250:290]), expected[200:240, 250:290], atol=1e-3)
