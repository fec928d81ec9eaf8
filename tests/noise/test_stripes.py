import dask.array
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from tests.support import cli, discs, error, noisy, photo, psnr, save, to_bytes

CLEAN = photo(side=192) * 1.0
RNG = np.random.default_rng


def columns(seed=1, count=192):
    return RNG(seed).normal(0, 8, count)


def partial(seed=1):
    top, bottom = np.sort(RNG(seed).integers(0, 192, (2, 192)), 0)
    rows = np.arange(192)[:, None]
    return columns(seed) * ((top <= rows) & (rows < bottom))


@pytest.mark.parametrize(
    ("image", "stripes", "most"),
    [
        (CLEAN + columns(), "columns", 0.35),
        (CLEAN + columns()[:, None], "rows", 0.4),
        (CLEAN + columns() + columns(2)[:, None], "both", 0.45),
        (CLEAN * (1 + columns() / 150), "columns", 0.35),
        (CLEAN + partial(), "columns", 0.75),
    ],
    ids=["columns", "rows", "both", "gains", "partial"],
)
def test_stripes_go(image, stripes, most):
    result = denoise(image, stripes=stripes, strength=0)
    assert error(result, CLEAN) < most * error(image, CLEAN)


def test_a_picture_without_stripes_hardly_changes():
    for clean in CLEAN, skimage.data.rocket()[100:, 200:450]:
        assert psnr(clean, denoise(clean, stripes="both", strength=0)) > 42


def test_backends_agree_in_colour_with_missing_pixels(backend):
    clean = 60 + discs(2, 64)[..., None] * [150, 100, 20]
    image = noisy(clean, 5) + RNG(1).normal(0, 8, (64, 3))
    image[10:20, 10:40], image[:, 50] = np.nan, np.nan
    result = denoise(image, stripes="columns", backend=backend)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert error(result, clean, ~np.isnan(image)) < 0.6 * error(image, clean, ~np.isnan(image))
    assert_allclose(result, denoise(image, stripes="columns", backend="numpy"), atol=0.01)


def test_an_array_on_the_gpu_stays_there(cupy):
    image = (noisy(CLEAN, 5) + columns())[:40, :40]
    result = denoise(cupy.asarray(image), stripes="both", backend="cuda")
    assert_allclose(result.get(), denoise(image, stripes="both"), atol=0.02)


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "NYX"])
def test_each_plane_of_a_stack_has_stripes_of_its_own(axes):
    clean = np.stack([100 + 100 * discs(3, 96)] * 5)
    image = noisy(clean, 3) + RNG(1).normal(0, 8, (5, 96, 1))
    assert error(denoise(image, stripes="rows", axes=axes), clean) < 0.3 * error(image, clean)


def test_chunks_leave_no_seams():
    image = noisy(np.tile(CLEAN + partial(), (2, 2)), 4) * (1 + columns(3, 384)[:, None] / 200)
    lazy = denoise(dask.array.from_array(image, 192), stripes="both")
    assert_allclose(lazy.compute(), denoise(image, stripes="both"), atol=1e-3)


def test_padding_stays():
    image = np.pad(noisy(CLEAN, 4) + columns(), 24, constant_values=-1000)
    assert_array_equal(denoise(image, stripes="columns") == -1000, image == -1000)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 2), (50, 3)])
def test_any_size_works(shape):
    assert np.isfinite(denoise(noisy(np.zeros(shape)), stripes="both")).all()


def test_the_summary_names_files_that_seem_striped(tmp_path):
    save(tmp_path / "in/plain.png", to_bytes(noisy(CLEAN, 5)))
    save(tmp_path / "in/wall.png", skimage.data.brick())
    tifffile.imwrite(tmp_path / "in/scan.tif", noisy(CLEAN, 5) + columns()[:, None])
    said = cli("batch", tmp_path / "in", tmp_path / "out").stderr
    assert "These seem striped: scan.tif. If so, pass --stripes rows." in said
    assert said.count("striped") == 1
    assert "striped" not in cli("batch", tmp_path / "in", tmp_path / "out", "--stripes=rows").stderr
    assert error(tifffile.imread(tmp_path / "out/scan.tif"), CLEAN) < 5


def test_other_lines_are_refused():
    with pytest.raises(ValueError, match="one of rows, columns, both, but got 'diagonal'"):
        denoise(CLEAN, stripes="diagonal")
