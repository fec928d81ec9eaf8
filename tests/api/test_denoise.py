import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

import gpudiff
from gpudiff import denoise
from gpudiff.operations.trained import scheduling
from tests.support import cli, data, discs, error, grain, load, noisy, photo, psnr, to_bytes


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
def test_beats_tuned_perona_malik(colour):
    clean = photo(colour=colour, side=200)
    image = noisy(clean)
    tuned = gpudiff.diffuse(image, **gpudiff.tune(image, clean).options)
    assert psnr(clean, denoise(image)) > psnr(clean, tuned) + 0.7


@pytest.mark.parametrize("fast", [False, True])
def test_tiles_leave_no_seams(native, monkeypatch, fast):
    uneven = noisy(np.zeros((300, 300)), 1) * np.linspace(8, 30, 300)
    image = speckled((photo(side=300) + uneven).clip(0, 255), 0.04)
    whole = denoise(image, fast=fast, backend=native)
    monkeypatch.setattr(scheduling, "tile_sides", lambda *_: (1, 100, 160))
    assert_allclose(denoise(image, fast=fast, backend=native), whole, rtol=0, atol=1e-4)


@pytest.mark.parametrize("colour", [False, True])
def test_fast_is_nearly_as_clean(colour):
    clean = photo(colour=colour, side=200)
    scores = [psnr(clean, denoise(noisy(clean), fast=fast)) for fast in (False, True)]
    assert scores[0] - 0.8 < scores[1] < scores[0]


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


def test_photon_noise_goes_as_well_as_if_its_law_were_known():
    """Anscombe's transform, with the true gain, makes photon noise white with a deviation of 1."""
    clean = photo(side=350).astype(float)
    counts = np.random.default_rng(0).poisson(clean / 4)
    told = denoise(2 * np.sqrt(counts + 3 / 8), sigma=1) ** 2 - 1 / 2
    image = counts * 4.0
    blind, uniform = denoise(image), denoise(image, sigma=np.std(image - clean))
    assert psnr(clean, blind) > psnr(clean, told) - 0.05 > psnr(clean, uniform)


@pytest.mark.parametrize(("peak", "ground"), [(200, 2), (20, 0.05), (3, 0.3)])
def test_photon_noise_goes_from_bright_cells_and_their_light_stays(peak, ground):
    clean = discs(8) * peak + ground
    counts = np.random.default_rng(1).poisson(clean).astype("f4")
    result, bright = denoise(counts), clean > peak / 3
    assert error(result, clean, bright) < 0.35 * error(counts, clean, bright)
    assert result.sum() == pytest.approx(counts.sum(), rel=0.02)


def shadows_of_a_phone(light, gain):
    """The truth, the picture and its result, where noise came before the sRGB curve."""

    def developed(linear):
        linear = linear.clip(0, 1)
        return 255 * np.where(linear < 0.0031, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)

    clean = light * (1 + 0.3 * np.dstack([discs(9, 192, seed) for seed in range(3)]))
    noise = np.dstack([grain(clean.shape[:2], 0.6, seed) for seed in range(3)])
    image = to_bytes(developed(clean + noise * np.sqrt(gain * clean)))
    result, info = denoise(image, return_info=True)
    assert "tone_curve" in [finding["name"] for finding in info["findings"]]
    return developed(clean), image, result


@pytest.mark.parametrize("light", [0.004, 0.015])
def test_shadows_get_back_the_light_that_a_tone_curve_took(light):
    clean, image, result = shadows_of_a_phone(light, 0.004)
    assert abs(np.mean(result - clean)) < 0.4 * np.mean(clean - image)


def test_shadows_that_clipping_has_brightened_get_little_light():
    clean, image, result = shadows_of_a_phone(0.002, 0.012)
    whole_light = np.sqrt(np.mean((image + 14.0) ** 2)) - 14  # sRGB is near this square law.
    assert clean.mean() < image.mean()
    assert result.mean() - image.mean() < (whole_light - image.mean()) / 3


def test_speckle_goes():
    clean = np.where(discs(8) > 0.3, 1, 0.05)
    image = clean * np.random.default_rng(1).gamma(4, 0.25, clean.shape)
    assert error(denoise(image), 1, clean == 1) < 0.3 * 0.5  # Four looks have a deviation of 1/2.


def test_noise_that_varies_over_the_frame():
    clean = photo(side=350)
    image = clean + noisy(np.zeros(clean.shape), 1) * np.geomspace(5, 35, 350)
    uniform = denoise(image, sigma=np.std(image - clean))
    assert psnr(clean, denoise(image)) > psnr(clean, uniform) + 0.7


def stars(width, peak):
    marks = np.zeros((400, 400))
    marks[23::41, 17::43] = 1
    light = ndimage.gaussian_filter(marks, width)
    return marks > 0, light * peak / light.max()


def test_hot_pixels_go_and_stars_stay(backend):
    hot = np.random.default_rng(1).random((96, 96)) < 0.003
    image = noisy(np.full(hot.shape, 200), 20) + hot * np.geomspace(500, 20_000, 96)
    assert np.abs(denoise(image, backend=backend)[hot] - 200).max() < 25
    at, light = (part[:130, :130] for part in stars(0.5, 400))
    assert denoise(to_bytes(noisy(light + 20, 4)), backend=backend)[at].min() > 240


def test_faint_stars_keep_most_of_their_light():
    at, light = stars(1.2, 30)
    near = ndimage.binary_dilation(at, iterations=4)
    assert (denoise(noisy(light, 10)))[near].sum() > 0.65 * light[near].sum()


def test_fine_texture_is_not_noise():
    shape = (320, 400)
    detail = (13 * grain(shape, 0.55) + 9 * grain(shape, 1.4, 1)) * np.exp(
        0.4 * grain(shape, 25, 2)
    )
    meadow = (115 + 25 * grain(shape, 20, 3) + detail)[..., None] * [0.8, 1, 0.5]
    meadow[:40] = (140, 175, 235)
    picture = to_bytes(noisy(meadow, 0.8))
    assert error(denoise(picture), picture) < 1.5


def test_clean_photographs_are_not_harmed():
    for path in data("clean/*.webp"):
        assert psnr(load(path), denoise(load(path))) > (39 if "daylight" in path.name else 45), path


def test_a_microscopes_real_noise():
    """The published mean of VST+BM3D on this set is 32.71 dB, 5.5 dB above its input."""
    pairs = [
        (load(path), load(path.parents[1] / "gt" / path.name)) for path in data("fmd/raw/*_1.png")
    ]
    assert np.mean([psnr(clean, denoise(raw)) - psnr(clean, raw) for raw, clean in pairs]) > 6.5


def lumpiness(residual):
    """Excess kurtosis at the scale of worms and ripples. Gaussian noise has none."""
    band = ndimage.gaussian_filter(residual, 0.8) - ndimage.gaussian_filter(residual, 3)
    return np.mean(band**4) / np.mean(band**2) ** 2 - 3


@pytest.mark.parametrize("options", [{"sigma": 12}, {"sigma": 16}, {"strength": 0.6}], ids=str)
def test_a_level_that_is_too_low_draws_no_shapes(options):
    result = denoise(noisy(np.zeros((256, 256)), 20), **options)
    assert lumpiness(noisy(result, 3, 1)) < 0.5


def test_a_low_strength_removes_that_share_of_the_noise():
    image = noisy(np.zeros((128, 128)), 20)
    assert_allclose(denoise(image, strength=0.6), 0.4 * image + 0.6 * denoise(image), atol=1e-3)


@pytest.mark.parametrize("width", [1, 3])
def test_holes_of_zero_stay_and_pull_no_neighbour(width):
    clean = 2000 + 400 * discs(5)
    holes = grain(clean.shape, width) > 1.3
    result = denoise(np.where(holes, 0, noisy(clean, 15)).round().astype("u2"))
    assert not result[holes].any()
    assert error(result, clean, ndimage.binary_dilation(holes) & ~holes) < 0.6 * 15


def test_complex_numbers_are_denoised(tmp_path):
    clean = photo() * np.exp(1j * np.arange(128) / 15)
    image = (noisy(clean.real, 15) + 1j * noisy(clean.imag, 15, 1)).astype("c8")
    result = denoise(image)
    assert result.dtype == image.dtype
    assert np.linalg.norm(result - clean) < 0.45 * np.linalg.norm(image - clean)
    nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), tmp_path / "a.nii")
    cli("denoise", tmp_path / "a.nii", tmp_path / "b.nii")
    stored = np.asarray(nibabel.load(tmp_path / "b.nii").dataobj)
    assert stored.dtype == image.dtype
    assert np.linalg.norm(stored - clean) < 0.45 * np.linalg.norm(image - clean)


def test_noise_that_changes_abruptly(backend):
    """A thin rim has five times the noise, as where few exposures overlap."""
    clean = 100 + 80 * discs(4, 160)
    rim = np.pad(np.zeros((136, 136), bool), 12, constant_values=True)
    image = clean + noisy(0 * clean, 5) * np.where(rim, 5, 1)
    result = denoise(image, backend=backend)
    assert error(result, clean, rim) < 0.25 * 25
    assert error(result, clean, np.s_[18:-18, 18:-18]) < 0.4 * 5
    assert_allclose(result, denoise(image, backend="numpy"), atol=0.01)


def test_grain_puts_back_a_share_of_the_luma_and_no_chroma(backend):
    image = noisy(photo(colour=True, side=48), 15)
    image[0, :2] = [[-60], [315]]  # No result comes near these limits, and so none is clipped.
    plain, grainy = (denoise(image, grain=g, fast=True, backend=backend) for g in (0, 0.4))
    luma = (image - plain).mean(2, keepdims=True)
    assert_allclose((grainy - plain)[1:], np.repeat(0.4 * luma, 3, 2)[1:], atol=0.01)
