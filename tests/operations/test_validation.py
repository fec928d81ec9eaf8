"""A result that denoising cannot have made is an error, for a file and for an array."""

from dataclasses import replace

import dask.array
import numpy as np
import pytest
import zarr

import gpudiff
from gpudiff.backends import selection
from gpudiff.models.model import shipped
from gpudiff.operations.arrangements import PerItem
from gpudiff.operations.operation import COPY
from gpudiff.operations.trained import plan
from gpudiff.operations.trained.plan import model_test
from gpudiff.operations.validation import validate
from tests.support import cli, noisy, photo

IMAGE = noisy(photo(), 10)
FAULTS = pytest.mark.parametrize(
    ("place", "fault", "said"),
    [
        (np.s_[:, 50, 70], np.nan, "not finite"),
        (np.s_[:, 50, 70], np.inf, "not finite"),
        (np.s_[:, 40:, 64:], 200, "moved a local mean"),
        (np.s_[:, :30, :30], -200, "moved a local mean"),
    ],
)


@pytest.fixture
def break_the_stages(native, monkeypatch, place, fault):
    """Once they have passed their self-test."""
    gpudiff.denoise(IMAGE)
    restore = plan.restore

    def broken(backend, jobs):
        restore(backend, jobs)
        jobs[0].target[place] += fault

    monkeypatch.setattr(plan, "restore", broken)


@pytest.mark.usefixtures("break_the_stages")
@pytest.mark.parametrize("name", ["a.npy", "a.zarr"])
@FAULTS
def test_a_broken_result_is_not_written(tmp_path, name, said):
    (np.save if name.endswith("npy") else zarr.save)(str(tmp_path / name), IMAGE)
    assert said in cli("denoise", tmp_path / name, tmp_path / f"bad-{name}", status=1).stderr
    assert not (tmp_path / f"bad-{name}").exists()


@pytest.mark.usefixtures("break_the_stages")
@pytest.mark.parametrize("kind", [np.asarray, np.ma.masked_invalid, dask.array.from_array])
@FAULTS
def test_a_broken_array_is_not_returned(kind, said):
    with pytest.raises(ValueError, match=said):
        np.asarray(gpudiff.denoise(kind(IMAGE)))


@FAULTS
def test_a_device_validates_its_own_arrays(cupy, gpu, place, fault, said):
    source = np.stack([IMAGE] * 2)
    source[:, :3] = np.nan
    result = source.copy()
    result[:, ::3, ::3] += 99  # Too few pixels move.

    def check():
        validate(selection.load("cuda"), COPY, cupy.asarray(source), cupy.asarray(result))

    check()
    assert [size for what, *_, size in gpu.log if what == "download"] == [4]
    result[1:][place] += fault
    with pytest.raises(ValueError, match=said):
        check()


def test_denoise_validates_on_the_device(cupy, gpu):
    gpudiff.denoise(cupy.asarray(IMAGE[:16, :16]), sigma=10, fast=True, backend="cuda")
    launched = [entry[-1] for entry in gpu.log if entry[0] == "launch"]
    assert launched[-3:] == ["finish", "find_lost_values", "find_moved_squares"]


def test_each_image_of_a_batch_is_held_to_its_own_noise(native):
    quiet = model_test(shipped("grey")).plan
    batch = PerItem((quiet, replace(quiet, noise=replace(quiet.noise, sigma=200.0))))
    source = np.stack([IMAGE[None]] * 2)
    validate(selection.load("native"), batch, source, source + np.reshape([0, 300], (2, 1, 1, 1)))
    with pytest.raises(ValueError, match="moved a local mean"):
        validate(selection.load("native"), batch, source, source + 300)
