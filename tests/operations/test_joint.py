"""`color="joint"`."""

import dask.array
import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from tests.support import cli, discs, error, grain, noisy, photo, record_of

BANDS = 24


def cube(side=96):
    maps = np.dstack(
        [photo(side=side), 200 * discs(4, side), photo(colour=True, side=side)[..., 0]]
    )
    return maps @ np.stack([1 + 0.6 * grain(BANDS, 3, seed) for seed in range(3)]) / 3


def test_bands_help_each_other_and_each_has_its_own_noise():
    clean, levels = cube(), np.where(np.arange(BANDS) % 8 < 2, 25, 3)
    image = clean + levels * noisy(0 * clean, 1)
    joint, apart = (denoise(image, axes="YXC", color=c) for c in ("joint", "independent"))
    for bands in levels == 3, levels == 25:
        assert error(joint, clean, np.s_[..., bands]) < 0.6 * error(apart, clean, np.s_[..., bands])


@pytest.mark.parametrize("height", [3, 10])
def test_a_rare_material_keeps_its_spectrum(height):
    clean, own = cube(), 3 * height * grain(BANDS, 1.5, 9)
    rare = np.random.default_rng(0).permutation(96 * 96).reshape(96, 96) < 9
    result = denoise(noisy(clean + rare[..., None] * own, 3), axes="YXC", color="joint")
    assert np.mean((result - clean)[rare] @ own) / (own @ own) == pytest.approx(1, abs=0.15)


def test_missing_pixels_padding_and_empty_bands_stay(backend):
    image = noisy(cube(48), 3)
    image[..., 3], image[..., 4], image[9, 9, 0], image[:5] = 0, np.nan, np.nan, 0
    result = denoise(image, axes="YXC", color="joint", backend=backend)
    for part in np.s_[..., 3:5], np.s_[9, 9], np.s_[:5]:
        assert_array_equal(result[part], image[part])
    assert error(result, cube(48), np.s_[12:, :, 5:]) < 1.2


def test_chunks_leave_no_seams():
    image = noisy(np.tile(cube(64), (1, 6, 1)), 3)
    lazy = denoise(dask.array.from_array(image, (64, 192, 5)), axes="YXC", color="joint")
    assert_allclose(lazy.compute(), denoise(image, axes="YXC", color="joint"), atol=1e-3)


def test_unrelated_channels_are_denoised_apart():
    image = noisy(np.dstack([100 + 100 * discs(3, 64, seed) for seed in range(6)]), 5)
    assert record_of(image, axes="YXC", color="joint")["color"] == "independent"


def test_a_diffusion_scan_is_named_and_then_cleaned_together(tmp_path):
    clean = np.stack([cube(40)] * 6, 2)
    (tmp_path / "in").mkdir()
    scan = nibabel.Nifti1Image(noisy(clean, 5).astype("f4"), np.eye(4))
    nibabel.save(scan, tmp_path / "in/dwi.nii.gz")
    (tmp_path / "in/dwi.bval").write_text("0" + " 1000" * (BANDS - 1))
    errors, said = [], []
    for flags in [], ["--color", "joint"]:
        said.append(cli("batch", tmp_path / "in", tmp_path / "out", *flags).stderr)
        errors.append(error(nibabel.load(tmp_path / "out/dwi.nii.gz").get_fdata(), clean))
    assert "dwi.nii.gz. If so, pass --color joint." in said[0]
    assert "--color" not in said[1]
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("metadata", [None, {"axes": "CYX"}])
def test_the_pages_of_a_tiff_are_bands(tmp_path, metadata):
    image = noisy(cube(48), 5).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(image, 2, 0), metadata=metadata)
    cli("denoise", tmp_path / "a.tif", tmp_path / "b.tif", "--color", "joint")
    result = np.moveaxis(tifffile.imread(tmp_path / "b.tif"), 0, 2)
    assert_allclose(result, denoise(image, axes="YXC", color="joint"), atol=1e-3)
