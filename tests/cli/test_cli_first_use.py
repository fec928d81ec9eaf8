"""What a new user tries."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray
from numpy.testing import assert_array_equal
from PIL import Image

import gpudiff
from tests.support import cli, error, grain, load, noisy, photo, save, to_bytes

CLEAN = photo(colour=True)
NOISY = to_bytes(noisy(CLEAN, 15))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "in/a.png", NOISY)


@pytest.mark.parametrize(
    ("color", "method"), [("auto", "auto"), ("rgb", "auto"), ("independent", "perona-malik")]
)
def test_a_colour_alone_chooses_a_method(color, method):
    said = cli("denoise", "in/a.png", "b.png", "--color", color, "--json")
    assert json.loads(said.stdout)["method"] == method
    assert ("--method auto" in said.stderr) == (method != "auto")


def test_messages_name_flags():
    np.save("a.npy", NOISY[..., :2])
    assert (
        "--color rgb needs 3 channels"
        in cli("denoise", "a.npy", "b.npy", "--color", "rgb", status=1).stderr
    )
    np.save("in/b.npy", NOISY.transpose(2, 0, 1))
    assert "--channel-axis 0" in cli("batch", "in", "out", status=1).stderr


def test_a_copied_picture_can_be_insisted_on():
    save(Path("a.png"), photo(colour=True, side=300))
    assert "--assume-noisy" in cli("denoise", "a.png", "b.png").stderr
    cli("denoise", "a.png", "c.png", "--assume-noisy")
    assert 0 < error(load("c.png"), load("a.png")) < 5
    assert "no noise" not in cli("denoise", "in/a.png", "d.png", "--strength", 0).stderr


def test_the_summary_says_what_stacks_were_taken_for():
    tifffile.imwrite("in/b.tif", NOISY.transpose(2, 0, 1).repeat(2, 0), metadata=None)
    assert "1 file frame by frame. To change that, pass --stack" in cli("batch", "in", "out").stderr
    assert "1 file in 3-D" in cli("batch", "in", "out", "--stack", "volume").stderr


def test_a_dry_run_predicts_failures():
    save(Path("in/b.png"), NOISY[..., 0].astype("u2") * 200)
    Path("in/c.png").write_bytes(Path("in/a.png").read_bytes()[:999])
    dry, real = (
        json.loads(cli("batch", "in", "out", "--format", "jpeg", "--json", *more, status=1).stdout)[
            "files"
        ]
        for more in (["--dry-run"], [])
    )
    assert [file["error"] for file in dry] == [file["error"] for file in real]
    assert [file["status"] for file in dry] == ["planned", "failed", "failed"]


def test_a_report_says_when_its_results_are_replaced():
    cli("batch", "in", "out", "--report")
    page = Path("out/gpudiff-report.html")
    assert "report" not in cli("batch", "in", "out").stderr
    for strength in (0.3, 0.4):
        assert "earlier results" in cli("batch", "in", "out", "--strength", strength).stderr
    assert page.read_text().count("Out of date") == 1
    cli("batch", "in", "out", "--report")
    assert "Out of date" not in page.read_text()


def test_denoise_writes_a_report():
    cli("denoise", "in/a.png", "b.png", "--report")
    assert "Found noise of standard deviation 1" in Path("b.png.html").read_text()


def test_tune_prints_no_error_that_it_did_not_measure():
    assert "MSE" not in cli("tune", "in/a.png").stderr


def test_tune_without_a_reference_suits_coarse_noise():
    image = photo(side=256) + 10 * grain((256, 256), 0.8)
    blind, told = (
        gpudiff.diffuse(image, **gpudiff.tune(image, c).options) for c in (None, photo(side=256))
    )
    assert error(blind, photo(side=256)) < 1.1 * error(told, photo(side=256))


def test_batch_run_takes_one_file():
    Path("out").mkdir()
    for destination, written in ("b.png", "b.png"), ("out", "out/a.png"):
        assert gpudiff.batch.run("in/a.png", destination).count("done") == 1
        assert_array_equal(load(written), gpudiff.denoise(NOISY))


def test_an_xarray_keeps_its_labels():
    labelled = xarray.DataArray(
        NOISY[..., 0], dims=("y", "x"), coords={"x": np.arange(128) / 2}, attrs={"units": "K"}
    )
    assert gpudiff.denoise(labelled).identical(labelled.copy(data=gpudiff.denoise(NOISY[..., 0])))


def test_a_pillow_image_means_what_its_file_does():
    with_alpha = Image.fromarray(np.dstack([NOISY, NOISY[..., 1] * (CLEAN[..., 0] > 90)]))
    for image in (Image.fromarray(NOISY).quantize(64), with_alpha):
        image.save("a.png")
        cli("denoise", "a.png", "b.png", "--kappa", 30, "--overwrite")
        assert_array_equal(gpudiff.diffuse(image, kappa=30), load("b.png"))
