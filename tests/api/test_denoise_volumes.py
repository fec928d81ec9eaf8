"""`denoise` in three dimensions."""

import dask.array
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpudiff
from gpudiff import denoise
from gpudiff.operations.trained import scheduling
from tests.support import data, error, grain, noisy, psnr


def tissue(shape, width=2.5):
    return ndimage.gaussian_filter(np.digitize(grain(shape, width), [-1, 0]) * 70.0, 0.6) + 60


@pytest.mark.parametrize("shape", [(1, 9, 20), (2, 9, 20), (7, 21, 3)])
def test_backends_agree_with_the_definition(backend, shape):
    volume = noisy(tissue(shape), 15)
    volume.flat[50::97] = np.nan
    ours, reference = (
        denoise(volume, sigma=15, channel_axis=None, backend=b) for b in (backend, "numpy")
    )
    assert_allclose(ours, reference, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("sigma", "blur", "behind"), [(10, 0.6, 0.3), (30, 0.6, 0.3), (10, 0, 5.48), (30, 0, 0.3)]
)
def test_a_volume_comes_near_the_best_hand_setting(native, sigma, blur, behind):
    """On sharp, even regions with slight noise, long runs by hand are cleaner: that is pinned."""
    z, y, x = np.indices((64, 64, 64)) - 32.0
    clean = (
        60
        + 90 * (z**2 + y**2 / 1.4 + x**2 < 24**2)
        + 50 * ((z - 5) ** 2 + (y + 4) ** 2 + x**2 < 81)
    )
    clean = clean - 70 * ((abs(y - 12) < 3) & (abs(x) < 12) & (abs(z) < 9)) + y / 2
    clean = ndimage.gaussian_filter(clean, blur)
    image = noisy(clean, sigma).astype("f4")
    by_hand = max(
        psnr(clean, u)
        for conductance in ("exponential", "rational", "tukey")
        for kappa in sigma * np.geomspace(0.2, 3, 12)
        for _, u in gpudiff.evolve(
            image, (3, 5, 10, 15, 20, 30, 50, 100), kappa=kappa, dt=1 / 7, conductance=conductance
        )
    )
    assert psnr(clean, denoise(image)) > by_hand - behind


@pytest.mark.parametrize(("step", "depth"), [(1, 3), (1, 16), (2, 12), (4, 8), (10, 5)])
def test_neighbouring_slices_help(step, depth):
    clean = tissue((depth * step, 80, 80), 3)[::step]
    volume = noisy(clean, 20)
    flat = psnr(clean, denoise(volume, batch_axis=0))
    deep = psnr(clean, denoise(volume, spacing=(step, 1, 1), channel_axis=None))
    assert deep > flat + (0.5 if step < 4 else -0.1)


def test_the_coarse_axis_may_be_any_axis():
    volume = noisy(tissue((36, 40, 44))[::4], 15).astype("f4")
    turned = volume.transpose(1, 2, 0)
    expected = denoise(volume, spacing=(4, 1, 1)).transpose(1, 2, 0)
    assert_allclose(denoise(turned, spacing=(1, 1, 4)), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["photon", "rician", "correlated", "hot"])
def test_each_kind_of_noise_is_found(kind):
    clean, rng = tissue((14, 96, 96), 3), np.random.default_rng(1)
    volume = {
        "photon": rng.poisson(clean / 3) * 3.0,
        "rician": np.hypot(noisy(clean, 15), rng.normal(0, 15, clean.shape)),
        "correlated": clean + 15 * grain(clean.shape, (0, 0.8, 0.8), 2),
        "hot": noisy(clean, 15) + 2000 * (rng.random(clean.shape) < 0.002),
    }[kind]
    assert error(denoise(volume), clean) < (8.5 if kind == "correlated" else 6.5)


def test_a_masked_volume_of_sharp_regions_loses_two_thirds_of_its_noise():
    z, y, x = np.indices((40, 72, 72)) - np.reshape([20, 36, 36], (3, 1, 1, 1))
    inside = 2 * z**2 + y**2 + x**2 < 32**2
    clean = 500 + 150.0 * (grain(inside.shape, 3.5) > 0.2)
    result = denoise(noisy(clean, 21).astype("i2") * inside)
    assert error(result, clean, inside) < 21 / 3
    assert not result[~inside].any()


@pytest.mark.parametrize("related", [False, True])
def test_a_spot_in_one_slice_keeps_its_height(related):
    frames = np.stack([30 * grain((96, 96), 6, 0 if related else n) for n in range(9)])
    spots = np.zeros(frames.shape)
    spots[4, 12::24, 12::24] = 1
    light = ndimage.gaussian_filter(spots, (0, 1.5, 1.5))
    # The noise of one draw moves the spots' mean height by 3%.
    stacks = [noisy(frames + 45 * light / light.max(), 10, seed) for seed in range(3)]
    deep, flat = (
        np.mean([(denoise(stack, batch_axis=axis) - frames)[spots > 0] for stack in stacks])
        for axis in (None, 0)
    )
    assert deep > 0.8 * flat > 25


def test_channels_are_each_alone():
    volume = noisy(np.stack([tissue((6, 40, 40))] * 2, -1), 15)
    assert_array_equal(denoise(volume)[..., 1], denoise(volume[..., 1]))


@pytest.mark.parametrize("spacing", [None, (1, 1, 2)])
def test_chunks_and_tiles_equal_the_whole(native, monkeypatch, spacing):
    volume = noisy(tissue((30, 260, 24)), 15).astype("f4")
    whole = denoise(volume, spacing=spacing)
    lazy = denoise(dask.array.from_array(volume, (11, 125, 12)), spacing=spacing)
    assert_allclose(lazy.compute(), whole, rtol=0, atol=1e-4)
    monkeypatch.setattr(scheduling, "tile_sides", lambda *_: (13, 130, 130))
    assert_allclose(denoise(volume, spacing=spacing), whole, rtol=0, atol=1e-4)


def test_brainweb_is_cleaner_than_bm4d_makes_it():
    """The `bm4d` package, told the noise, reaches 36.67 dB on this crop."""
    clean = np.asarray(nibabel.load(data("brainweb/t1.nii.gz")[0]).dataobj)[58:122, 44:172, 26:154]
    assert psnr(clean[clean > 10], denoise(noisy(clean, 0.05 * 255))[clean > 10]) > 36.67
