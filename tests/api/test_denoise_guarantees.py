"""What `denoise` promises of every result, on every backend."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from tests.support import cli, discs, error, grain, noisy, photo, psnr, save, to_bytes

SHAPES = st.sampled_from([(40, 56), (33, 35, 3), (5, 32, 36)])
SEEDS = st.integers(0, 1000)
few = settings(max_examples=5)


def scene(shape, seed, sigma=12):
    """Sharp blobs between 60 and 190, with noise."""
    spatial = shape[:2] if shape[-1] == 3 else shape
    blobs = (60 + 130.0 * (grain(spatial, 3, seed) > 0)).reshape(*spatial, *[1] * (shape[-1] == 3))
    clean = np.broadcast_to(blobs, shape)
    return clean, noisy(clean, sigma, seed)


@few
@given(SHAPES, SEEDS, st.sampled_from(["u2", "f4", "f8"]), st.sampled_from([1, 4]))
def test_no_value_leaves_the_range(backend, shape, seed, dtype, strength):
    image = (scene(shape, seed)[1].clip(58, 192) * 21.3).astype(dtype)
    result = denoise(image, sigma=250 * strength, backend=backend)
    assert image.min() <= result.min() < result.max() <= image.max()
    assert (result != image).mean() > 0.3


def test_a_peak_that_the_sample_missed_is_not_cut_off(native):
    clean = np.full((1500, 1500), 100.0)
    clean[40:70, 40:70] = 400  # The sample has rows 0 to 31, then 80 on.
    result = denoise(noisy(clean, 10), fast=True, backend=native)
    assert error(result[44:66, 44:66], 400) < 4


@few
@given(SHAPES, SEEDS, st.sampled_from([-3024, 0, 128, 255, 30_000]), st.sampled_from([3, 20]))
def test_padding_stays_and_disturbs_nothing(backend, shape, seed, value, width):
    clean, image = scene(shape, seed)
    image, flat = image.astype("i2"), len(shape) == 2 or shape[-1] == 3
    margins = (
        [(width, width)] * 2 + [(0, 0)] * (len(shape) - 2)
        if flat
        else [(0, 0)] + [(width, width)] * 2
    )
    inside = np.pad(np.ones(shape, bool), margins)
    result = denoise(np.pad(image, margins, constant_values=value), sigma=12, backend=backend)
    assert_array_equal(result[~inside], value)
    assert error(result[inside].reshape(shape), clean) < 1.25 * error(
        denoise(image, sigma=12), clean
    )


@pytest.mark.parametrize("shape", [(128, 128), (24, 80, 80)])
def test_a_masked_background_does_not_hide_the_noise(backend, shape):
    inside = np.linalg.norm((np.indices(shape).T / shape - 0.5).T, axis=0) < 0.45
    result = denoise(noisy(np.full(shape, 400), 30).astype("i2") * inside, backend=backend)
    assert_array_equal(result[~inside], 0)
    assert error(result, 400, inside) < 6


@few
@given(SEEDS, st.sampled_from(["stains", "one is noisier", "one is empty"]))
def test_channels_that_are_no_photograph_are_denoised_apart(backend, seed, kind):
    image = noisy(photo(colour=True, side=96), 8, seed)
    if kind == "stains":
        image = noisy(np.dstack([150 * discs(4, 96, seed + 1000 * n) for n in range(3)]), 8, seed)
    image[..., 1] = {"one is noisier": noisy(image[..., 1], 80), "one is empty": 0}.get(
        kind, image[..., 1]
    )
    result = denoise(image, backend=backend)
    assert_allclose(result, np.dstack([denoise(image[..., c]) for c in range(3)]), atol=0.01)


def test_color_forces_either_choice():
    clean = photo(colour=True)
    image = noisy(clean)
    assert_array_equal(denoise(image), denoise(image, color="rgb"))
    assert_array_equal(denoise(image, color="independent")[..., 1], denoise(image[..., 1]))
    assert psnr(clean, denoise(image)) > psnr(clean, denoise(image, color="independent")) + 1
    with pytest.raises(ValueError, match="needs 3 channels"):
        denoise(image[..., :2], color="rgb")


@few
@given(SHAPES, SEEDS, st.sampled_from([(1e-12, 0), (257, -9), (1e9, 1e11)]))
def test_the_intensity_scale_does_not_matter_and_nan_stays(backend, shape, seed, change):
    image, (scale, offset) = scene(shape, seed)[1], change
    image.flat[seed::401] = np.nan
    result = (denoise(image * scale + offset, backend=backend) - offset) / scale
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert_allclose(result, denoise(image), atol=0.02)


def test_a_picture_without_noise_is_copied_unfiltered(backend, tmp_path, monkeypatch):
    monkeypatch.setattr("gpudiff.operations.trained.plan.restore", None)
    ramp = to_bytes(discs(6) * 150 + np.linspace(20, 80, 192))
    source = save(tmp_path / "in/a.jpg", ramp, quality=97)
    summary = cli("batch", tmp_path / "in", tmp_path / "out", "--backend", backend).stderr
    assert "Copied unchanged, with no noise worth removing: 1 file (a.jpg)." in summary
    assert (tmp_path / "out/a.jpg").read_bytes() == source.read_bytes()
