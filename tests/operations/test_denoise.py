import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

import gpudiff
from gpudiff import denoise, estimate_noise
from gpudiff.backends import native as native_module
from tests.support import ROOT, missing, noisy, photo, psnr, to_bytes


def speckled(clean, share, seed=0):
    draws = np.random.default_rng(seed).random(clean.shape)
    return np.where(draws < share, 255 * (draws < share / 2), clean).astype(clean.dtype)


def page_of_text(mode):
    page = Image.new(mode, (320, 200), "white")
    draw = ImageDraw.Draw(page)
    for line in range(10):
        draw.text((8, 6 + 15 * line), "The quick brown fox; it jumps, over 13 lazy dogs.", "black")
    draw.line((0, 180, 320, 170), "black")
    draw.rectangle((280, 20, 310, 90), "black")
    return np.array(page.convert("L" if mode == "1" else mode))


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (37, 61)])
def test_backends_agree_with_the_definition(backend, colour, shape):
    image = speckled(noisy(photo(colour=colour)).clip(0, 255), 0.1)[: shape[0], : shape[1]]
    image.flat[50::997] = np.nan
    result = denoise(image, sigma=25, backend=backend)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert_allclose(result, denoise(image, sigma=25, backend="numpy"), rtol=0, atol=0.01)


@pytest.mark.parametrize("colour", [False, True])
def test_the_shipped_model_is_the_trained_one(colour, monkeypatch):
    try:
        import torch
    except ImportError:
        missing("torch")
    monkeypatch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
    from training.model import Model
    from training.noise import OPPONENT

    stored = np.load(ROOT / f"gpudiff/weights/{'colour' if colour else 'grey'}.npz")
    basis = OPPONENT if colour else np.eye(1)
    model = Model(len(basis), len(stored["analysis"][0]), 32, stored["levels"].tolist())
    for n, stage in enumerate(model.stages):
        stage.arrays = lambda n=n: {k: torch.tensor(v[n]) for k, v in stored.items() if v.ndim > 1}
    image = np.atleast_3d(noisy(photo(colour=colour, side=48)))
    planes = torch.tensor((image @ basis.T).transpose(2, 0, 1)[None], dtype=torch.float32)
    expected = model(planes, torch.full((1, len(basis), 4), 25.0), torch.ones(1, 1, 48, 48))
    assert_allclose(
        denoise(image, sigma=25), expected[0].numpy().transpose(1, 2, 0) @ basis, atol=0.02
    )


@pytest.mark.parametrize("colour", [False, True])
def test_beats_tuned_perona_malik(colour):
    clean = photo(colour=colour, side=200)
    image = noisy(clean)
    tuned = gpudiff.diffuse(image, **gpudiff.tune(image, clean).options)
    assert psnr(clean, denoise(image)) > psnr(clean, tuned) + 0.7


def test_tiles_leave_no_seams(native, monkeypatch):
    image = speckled(noisy(photo(side=300)).clip(0, 255), 0.2)
    whole, tiles = denoise(image, backend=native), native_module.tiles
    monkeypatch.setattr(
        native_module, "tiles", lambda shape, _, *rest: tiles(shape, (100, 160), *rest)
    )
    assert_allclose(denoise(image, backend=native), whole, rtol=0, atol=1e-4)


@pytest.mark.parametrize("colour", [False, True])
def test_units_do_not_matter(colour):
    image = to_bytes(noisy(photo(colour=colour), 15))
    expected = denoise(image.astype(float))
    assert_allclose(denoise(image), expected.clip(0, 255), rtol=0, atol=0.51)
    assert_allclose(denoise(image.astype("u2") * 16) / 16, expected.clip(0), rtol=0, atol=0.05)
    for scale, offset in ((1 / 255, 0), (1e-20, 0), (1e15, -3e17)):
        assert_allclose((denoise(image * scale + offset) - offset) / scale, expected, atol=0.02)


def test_strength_scales_the_effect():
    image = noisy(photo())
    changes = [np.std(denoise(image, strength=s) - image) for s in (0, 0.5, 1, 2)]
    assert 0 == changes[0] < changes[1] < changes[2] < changes[3]
    assert_allclose(denoise(image, sigma=10, strength=2), denoise(image, sigma=20), atol=1e-3)


@pytest.mark.parametrize("mode", ["1", "L", "RGB"])
def test_text_and_line_art_are_left_alone(mode):
    assert_array_equal(denoise(page_of_text(mode)), page_of_text(mode))


def test_specks_go_but_black_and_white_areas_stay():
    clean = photo(side=200).clip(1, 254)
    clean[20:60, 20:60], clean[100:140, 100:140], clean[170, 10:190] = 0, 255, 0
    result = denoise(speckled(clean, 0.05))
    assert psnr(clean, result) > psnr(clean, ndimage.median_filter(speckled(clean, 0.05), 3)) + 8
    assert result[22:58, 22:58].max() < 10
    assert result[102:138, 102:138].min() > 245
    assert np.median(result[170, 10:190]) < 10


def test_specks_mixed_with_gaussian_noise():
    clean = photo(side=256)
    image = to_bytes(noisy(clean, 15))
    assert psnr(clean, denoise(speckled(image, 0.05))) > psnr(clean, denoise(image)) - 1


def test_grey_in_three_channels_stays_grey():
    result = denoise(np.dstack([noisy(photo())] * 3))
    assert_array_equal(result[..., 0], result[..., 2])


@pytest.mark.parametrize(
    "shape", [(256, 256), (256, 256, 3), (200, 200, 2), (40, 64, 64), (12, 900)]
)
def test_white_noise_is_measured(shape):
    assert estimate_noise(noisy(np.zeros(shape), 7)) == pytest.approx(7, rel=0.05)


@pytest.mark.parametrize("width", [0.6, 1.0, 1.5])
def test_correlated_noise_is_measured_and_removed(width):
    clean = photo(side=350)
    grain = ndimage.gaussian_filter(noisy(np.zeros(clean.shape)), width)
    image = clean + 10 * grain / grain.std()
    assert estimate_noise(image) == pytest.approx(10, rel=0.25)
    assert psnr(clean, denoise(image)) > psnr(clean, image) + 2


def test_noise_that_grows_with_brightness():
    clean = photo(side=350).astype(float)
    image = np.random.default_rng(0).poisson(clean / 4) * 4.0
    uniform = denoise(image, sigma=np.std(image - clean))
    assert psnr(clean, denoise(image)) > psnr(clean, uniform) + 0.3


@pytest.mark.parametrize("sigma", [10, 30])
def test_a_volume_comes_near_the_best_hand_setting(native, sigma):
    z, y, x = np.indices((64, 64, 64)) - 32.0
    clean = (
        60
        + 90 * (z**2 + y**2 / 1.4 + x**2 < 24**2)
        + 50 * ((z - 5) ** 2 + (y + 4) ** 2 + x**2 < 81)
    )
    clean = clean - 70 * ((abs(y - 12) < 3) & (abs(x) < 12) & (abs(z) < 9)) + y / 2
    image = noisy(clean, sigma).astype("f4")
    by_hand = max(
        psnr(clean, u)
        for conductance in ("exponential", "rational", "tukey")
        for kappa in sigma * np.geomspace(0.2, 3, 12)
        for _, u in gpudiff.evolve(
            image, (3, 5, 10, 15, 20, 30, 50, 100), kappa=kappa, dt=1 / 7, conductance=conductance
        )
    )
    assert psnr(clean, denoise(image)) > by_hand - 0.3


def test_weights_are_small_plain_arrays():
    paths = list((ROOT / "gpudiff/weights").glob("*.npz"))
    assert len(paths) == 2
    assert sum(path.stat().st_size for path in paths) < 1e6
    assert all(a.dtype.kind in "fi" for p in paths for a in np.load(p, allow_pickle=False).values())
