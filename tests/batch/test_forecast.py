"""A dry run says what the real one then does."""

import json
import shutil

import numpy as np
import pytest
import tifffile
import zarr

from tests.support import cli, noisy, photo, save, to_bytes


def batch(folder, *flags):
    return json.loads(cli("batch", folder / "in", folder / "out", "--json", *flags).stdout)


@pytest.mark.parametrize("flags", [[], ["--dtype=float32", "--format=tiff"], ["--format=jpeg"]])
def test_verdicts_and_sizes_are_those_of_the_run(tmp_path, flags):
    ramp = np.add.outer(np.arange(200), np.arange(200)) / 2
    save(tmp_path / "in/clean.png", to_bytes(ramp))
    for n in range(3):
        save(tmp_path / f"in/{n}.png", to_bytes(noisy(photo(colour=True, side=200), 5 + 5 * n)))
    forecast = batch(tmp_path, "--dry-run", *flags)
    assert not (tmp_path / "out").exists()
    done = batch(tmp_path, *flags)
    for before, after in zip(forecast["files"], done["files"], strict=True):
        keys = ("sigma", "copied", "model", "findings")
        assert [before["parameters"][0][k] for k in keys] == [
            after["parameters"][0][k] for k in keys
        ]
    assert 0.4 < forecast["estimated_bytes"] / sum(f["output_bytes"] for f in done["files"]) < 2.5
    assert forecast["estimated_seconds"] > 0
    assert batch(tmp_path, "--dry-run", *flags)["estimated_bytes"] == 0


def test_a_store_gets_a_verdict_in_words(tmp_path):
    zarr.create_array(tmp_path / "in/a.zarr", data=noisy(photo(), 20), chunks=(64, 64))
    said = cli("batch", tmp_path / "in", tmp_path / "out", "--dry-run").stderr
    assert "It would be denoised, for noise of standard deviation 2" in said
    assert "of disk space" in said


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_disk_that_is_too_small_gets_a_warning(tmp_path, monkeypatch, flags):
    save(tmp_path / "in/a.npy", noisy(photo()))
    small = shutil.disk_usage(tmp_path)._replace(free=2000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: small)
    said = cli("batch", tmp_path / "in", tmp_path / "out", *flags).stderr
    assert "The results need about 131 kB" in said
    assert "has 2 kB free" in said


def test_a_store_needs_the_space_of_all_its_chunks(tmp_path, monkeypatch):
    values = noisy(photo(side=300))
    zarr.create_array(tmp_path / "in/a.zarr", data=values, chunks=(100, 100), compressors=None)
    small = shutil.disk_usage(tmp_path)._replace(free=values.nbytes // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: small)
    assert "The results need about 72" in cli("batch", tmp_path / "in", tmp_path / "out").stderr


@pytest.mark.parametrize("flags", [[], ["--stack=series"], ["--stack=volume"], ["--method=srad"]])
def test_stacks_and_other_methods_have_a_forecast(tmp_path, flags):
    frames = noisy(np.stack([photo(side=48)] * 14), 10).clip(1).astype("f4")
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in/a.tif", frames)
    for n, frame in enumerate(frames):
        save(tmp_path / f"in/{n}.npy", frame)
    forecast = batch(tmp_path, "--dry-run", *flags)
    assert (forecast["planned"], forecast["estimated_seconds"] > 0) == (15, True)
