import json

import dask.array
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import fft

from gpudiff import denoise
from gpudiff.models.model import shipped
from gpudiff.noise.examining.statistics import split
from gpudiff.noise.jpeg import standard_tables
from gpudiff.operations.trained import scheduling
from tests.api.test_denoise import page_of_text
from tests.support import as_jpeg, cli, load, noisy, photo, psnr, save, to_bytes

FACE = skimage.data.astronaut()[20:212, 130:322]


def gain(clean, before, after):
    return psnr(clean, after) - psnr(clean, before)


@pytest.mark.parametrize(
    "coding",
    [
        {"subsampling": "4:4:4"},
        {"subsampling": "4:2:2"},
        {"subsampling": "4:2:0", "progressive": True},
        {"keep_rgb": True},
        {"quality": -1, "qtables": [[20] * 64, [35] * 64]},
    ],
    ids=str,
)
def test_a_file_of_any_coding_is_cleaned(tmp_path, coding):
    source = save(tmp_path / "a.jpg", FACE, **{"quality": 30} | coding)
    cli("denoise", source, tmp_path / "b.png")
    assert gain(FACE, load(source), load(tmp_path / "b.png")) > 1


@pytest.mark.parametrize("clean", [FACE, photo(side=192)], ids=["colour", "grey"])
def test_fast_deblocks_nearly_as_well_with_a_smaller_model(clean):
    coded = as_jpeg(clean, 30)
    (usual, default), (quick, fast) = (
        denoise(coded, fast=f, return_info=True) for f in (False, True)
    )
    assert gain(clean, coded, quick) > 0.8 * gain(clean, coded, usual) > 0.8
    costs = [shipped(info["model"]).multiply_adds for info in (default, fast)]
    assert costs[0] > 1.4 * costs[1]


def test_cmyk_is_cleaned(tmp_path):
    clean = np.dstack([FACE, photo(side=192)])
    Image.frombytes("CMYK", (192, 192), clean.tobytes()).save(tmp_path / "a.jpg", quality=30)
    cli("denoise", tmp_path / "a.jpg", tmp_path / "b.jpg")
    assert gain(clean, load(tmp_path / "a.jpg"), load(tmp_path / "b.jpg")) > 0.8


@pytest.mark.parametrize("layout", [{"tile": (64, 64)}, {"rowsperstrip": 32}])
def test_jpeg_inside_tiff_is_cleaned(tmp_path, layout):
    """It is too small to be recognised by its pixels."""
    clean, coding = FACE[100:124, 80:104], {"compressionargs": {"level": 30}} | layout
    tifffile.imwrite(source := tmp_path / "a.tif", clean, compression="jpeg", **coding)
    cli("denoise", source, tmp_path / "b.tif")
    assert gain(clean, tifffile.imread(source), tifffile.imread(tmp_path / "b.tif")) > 0.2


@pytest.mark.parametrize("clean", [photo(side=90), FACE[60:150, 50:140]], ids=["grey", "colour"])
def test_backends_agree_on_a_jpeg_that_was_cropped(backend, clean):
    image = as_jpeg(clean, 20, subsampling=0)[3:, 5:].astype("f4")
    result = denoise(image, backend=backend)
    assert gain(clean[3:, 5:], image, result) > 0.7
    assert_allclose(result, denoise(image, backend="numpy"), rtol=0, atol=0.01)


def test_tiles_and_chunks_leave_no_seams(native, monkeypatch):
    image = as_jpeg(photo(side=330), 20)[3:, 5:].astype("f4")
    whole = denoise(image)
    assert_allclose(denoise(dask.array.from_array(image, 150)).compute(), whole, atol=1e-3)
    monkeypatch.setattr(scheduling, "tile_sides", lambda *_: (1, 100, 160))
    assert_allclose(denoise(image), whole, rtol=0, atol=1e-3)


def test_no_coefficient_moves_by_more_than_half_its_step():
    """At this strength, the stages alone would move many further."""
    image = as_jpeg(photo(side=192) // 2 + 60, 60).astype("f4")
    image[:8, :16] = np.repeat([0, 255], 8)  # so that the picture's range cuts nothing off
    moved = np.abs(
        fft.dctn(split((denoise(image, strength=6) - image)[None], 8), axes=(2, 3), norm="ortho")
    )
    shares = moved[0, 2:] / standard_tables()[59, 0].reshape(8, 8)
    assert 0.49 < shares.max() < 0.501


@pytest.mark.parametrize("quality", [10, 40, 75, 90, 95, 100])
def test_text_and_photographs_never_lose(tmp_path, quality):
    cleans = [page_of_text("L"), page_of_text("RGB"), FACE, photo(side=192)]
    for n, clean in enumerate(cleans):
        save(tmp_path / f"in/{n}.jpg", clean, quality=quality)
    cli("batch", tmp_path / "in", tmp_path / "out")
    for n, clean in enumerate(cleans):
        before, after = (load(tmp_path / side / f"{n}.jpg") for side in ("in", "out"))
        assert gain(clean, before, after) > -0.05, n


def test_a_fine_jpeg_is_copied(tmp_path):
    source = save(tmp_path / "a.jpg", FACE, quality=98)
    cli("denoise", source, tmp_path / "b.jpg")
    assert (tmp_path / "b.jpg").read_bytes() == source.read_bytes()


def test_a_coarse_jpeg_that_was_saved_again_finely_is_cleaned(tmp_path):
    source = save(tmp_path / "a.jpg", as_jpeg(photo(side=256), 20), quality=98)
    cli("denoise", source, tmp_path / "b.png")
    assert gain(photo(side=256), load(source), load(tmp_path / "b.png")) > 0.8


def test_noise_and_compression_go_in_one_pass():
    image = as_jpeg(to_bytes(noisy(FACE, 15)), 60)
    assert gain(FACE, image, denoise(image)) > 3


def test_a_grey_picture_in_three_channels_stays_grey():
    result = denoise(as_jpeg(np.dstack([photo(side=192)] * 3), 20))
    assert_array_equal(result[..., 0], result[..., 2])


@pytest.mark.parametrize("clean", [FACE, photo(side=192)], ids=["colour", "grey"])
def test_writing_keeps_the_gain_and_says_what_it_costs(tmp_path, clean):
    source = save(tmp_path / "in/a.jpg", clean, quality=30)
    done = cli("batch", tmp_path / "in", tmp_path / "out", "--json")
    exact = gain(clean, load(source), denoise(load(source)))
    assert gain(clean, load(source), load(tmp_path / "out/a.jpg")) > 0.85 * exact
    (file,) = json.loads(done.stdout)["files"]
    growth = (tmp_path / "out/a.jpg").stat().st_size / source.stat().st_size
    assert file["output_bytes"] / file["input_bytes"] == growth < 5
    assert f"{growth:.1f} times their space" in done.stderr


@pytest.mark.parametrize(("quality", "copied"), [(84, False), (85, True)])
def test_a_clean_jpeg_of_quality_85_is_copied(tmp_path, quality, copied):
    source = save(tmp_path / "a.jpg", photo(side=256), quality=quality)
    cli("denoise", source, tmp_path / "b.jpg")
    assert (source.read_bytes() == (tmp_path / "b.jpg").read_bytes()) == copied
