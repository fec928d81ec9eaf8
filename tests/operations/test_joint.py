"""`color="joint"`."""

import dask.array
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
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


def joint(image, **options):
    return denoise(image, axes="ZYXC"[-image.ndim :], color="joint", **options)


def why_apart(image):
    record = record_of(image, axes="YXC", color="joint")
    assert record["color"] != "joint"
    assert_array_equal(joint(image), denoise(image, axes="YXC"))
    return next(each["effect"] for each in record["findings"] if each["name"] == "apart")


def test_three_colours_are_no_evidence():
    assert "share too little" in why_apart(photo(colour=True))


def test_channels_that_lose_in_the_trial_go_one_by_one():
    clean = cube() + 8 * grain((96, 96, BANDS), (3, 3, 0), 5)
    assert "trial" in why_apart(noisy(clean, 5))


def test_a_channel_with_a_picture_of_its_own_keeps_it():
    clean = cube()
    clean[..., 7] = 100 + 30 * grain((96, 96), 2, 4)
    assert error(joint(noisy(clean, 5)), clean, np.s_[..., 7]) < 0.8 * 5


def test_noise_that_varies_over_the_frame_goes_everywhere():
    clean, level = cube(), np.where(np.arange(96) < 32, 15, 3)[:, None]
    result = joint(clean + level * noisy(0 * clean, 1))
    assert error(result, clean, np.s_[:, :28]) < 0.25 * 15
    assert error(result, clean, np.s_[:, 40:]) < 0.35 * 3


def test_counts_stay_within_each_channels_range():
    clean = np.abs(cube()) ** 2 / 400
    counts = np.random.default_rng(0).poisson(clean).astype("f4")
    result = joint(counts)
    assert error(result, clean) < error(denoise(counts, axes="YXC"), clean)
    assert np.all((result >= counts.min((0, 1))) & (result <= counts.max((0, 1))))


def test_stripes_in_each_band_do_not_hide_the_components():
    image = noisy(cube(), 4) + noisy(np.zeros((96, BANDS)), 8, 1)
    assert error(joint(image), cube()) < 0.5 * error(image, cube())


@pytest.mark.parametrize("height", [300, 1e4, 1e30])
def test_a_spike_stays_in_its_pixel(height):
    image, others = noisy(cube(), 5), np.ones((96, 96), bool)
    expected = error(joint(image), cube())
    image[40, 40, 3], others[40, 40] = height, False
    assert error(joint(image), cube(), others) < 1.05 * expected


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_units_do_not_matter(unit):
    image = noisy(cube(48), 5)
    assert_allclose(joint(image * unit) / unit, joint(image), atol=0.05)


def test_many_materials_gain_from_local_components(monkeypatch):
    labels = grain((64, 64, 10), (4, 4, 0)).argmax(2)
    clean = (100 + 30 * grain((10, BANDS), (0, 1), 1))[labels] * (1 + grain((64, 64, 1), 0.4) / 9)
    image = noisy(clean, 3)
    local = error(joint(image), clean)
    monkeypatch.setattr("gpudiff.methods.joint._LOCAL_SHARE", 0)
    assert local < 0.9 * error(joint(image), clean)


def test_a_strength_takes_its_share_of_the_change():
    image = noisy(cube(48), 5)
    assert error(joint(image, strength=0.4) - image, 0.4 * (joint(image) - image)) < 0.05


@pytest.mark.parametrize("depth", [(), (3,)])
def test_a_device_array_is_not_fetched_for_the_passes(cupy, gpu, depth):
    image = noisy(np.broadcast_to(cube(32)[:20, :27, :10], (*depth, 20, 27, 10)), 5).astype("f4")
    result = joint(cupy.asarray(image), backend="cuda", fast=True).get()
    assert "rebuild_channels" in [entry[-1] for entry in gpu.log]
    assert_allclose(result, joint(image, backend="numpy", fast=True), atol=0.02)


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_only_channels_that_gain_are_named(tmp_path, suffix):
    stains = np.dstack([100 + 100 * discs(3, 96, seed) for seed in range(8)])
    (tmp_path / "in").mkdir()
    for name, clean in ("bands", cube()), ("stains", stains):
        path, planes = tmp_path / f"in/{name}.{suffix}", np.moveaxis(noisy(clean, 5), 2, 0)
        if suffix == "tif":
            tifffile.imwrite(path, planes.astype("f4"), imagej=True, metadata={"axes": "CYX"})
        else:
            group = zarr.open_group(path, mode="w", zarr_format=2)
            group.create_array("0", data=planes)
            axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
            scale = {"type": "scale", "scale": [1, 1, 1]}
            level = {"path": "0", "coordinateTransformations": [scale]}
            group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]
    said = cli("batch", tmp_path / "in", tmp_path / "out").stderr
    assert f"related channels: bands.{suffix}. If so, pass --color joint." in said


def test_the_trial_finds_pixels_around_an_empty_middle():
    clean = np.tile(cube(), (2, 2, 1)) + 8 * grain((192, 192, BANDS), (3, 3, 0), 5)
    image = noisy(clean, 5)
    image[40:152, 40:152] = np.nan
    assert "trial" in why_apart(image)
