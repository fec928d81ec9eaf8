"""Each rule that overrules the network, or tells faults from pictures, earns its place.

Each case goes right as things are, and wrong with its rule switched off.
"""

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from gpudiff import denoise, estimate_noise
from gpudiff.arrays.image import Facts, Image, Quantisation
from gpudiff.methods.choosing import settings
from gpudiff.noise import faults
from gpudiff.noise.estimation import estimates
from gpudiff.noise.jpeg import standard_tables
from gpudiff.noise.suspects import Suspects
from gpudiff.pipeline.filtering import filter_array
from scripts.measuring.rules import RULES, switched_off
from tests.api.test_denoise import page_of_text, speckled, stars
from tests.support import as_jpeg, discs, error, grain, noisy, photo, record_of, to_bytes

Y, X = np.indices((192, 192))
RNG = np.random.default_rng


def found(image):
    return faults.detect(np.asarray(image, float)[None], Suspects(True, True, True), volume=False)


def share_left(image, clean, **options):
    return error(denoise(image, **options), clean) / error(image, clean)


def mosaic():
    clean = (100 + 80 * discs(9)) * np.take([0.6, 1, 0.8, 0.45], Y % 2 * 2 + X % 2)
    return share_left(noisy(clean, 8), clean) < 0.25


def smooth_curve():
    image = 100 + 100 * np.sin(X / 23) * np.cos(Y / 31)
    return estimate_noise(image) == 0


def unequal_stains():
    clean = photo(colour=True, side=192) * 1.0
    return record_of(clean + noisy(0 * clean, 3) * [1, 1, 20])["color"] == "independent"


def overlapping_stains():
    images = (
        np.dstack([150 * discs(4, 96, seed + c) for c in range(3)]) for seed in range(0, 24, 3)
    )
    return all(record_of(noisy(image, 8))["color"] == "independent" for image in images)


def noise_along_z():
    volume = noisy(np.zeros((32, 64, 64)), 1) * np.geomspace(3, 40, 32)[:, None, None]
    return denoise(volume)[-6:].std() < 0.2 * volume[-6:].std()


def dense_anatomy():
    clean = 100 + 30 * grain((32, 64, 64), 1.2)
    return estimate_noise(noisy(clean, 5)) < 5.6


def few_photons():
    return not found(RNG(0).poisson(0.02 + 3 * discs(5))).padding


def flat_jpeg_patches():
    return not found(np.round(60 + 3 * grain((12, 12), 1)).repeat(16, 0).repeat(16, 1)).padding


def lone_padding():
    image = np.pad(noisy(photo(), 9), 32, constant_values=-2000)
    return found(image).padding == ((-2000, 1),)


def clipped_noise():
    return not found(to_bytes(noisy(np.full(X.shape, 128), 55))).speck_share


def text():
    page = page_of_text("1")
    page[RNG(0).random(page.shape) < 0.003] = 0  # full stops
    return not found(page).speck_share


def saturated_stars():
    return not found(to_bytes(noisy(stars(0.5, 400)[1] + 20, 4))).speck_share


def pepper_on_a_dark_picture():
    image = speckled(to_bytes(noisy(np.full(X.shape, 40), 4)), 0.06)
    return found(image).pepper == 0


def specks_inside_padding():
    image = np.pad(
        speckled(to_bytes(noisy(photo(), 4)).astype(int), 0.06), 32, constant_values=-2000
    )
    return found(image).pepper == 0


def specks_on_a_flat_area():
    image = photo(side=192).clip(1, 254)
    image[:96] = 0
    return not found(speckled(image, 0.01)).padding


def stars_are_not_hot():
    return found(noisy(stars(0.42, 3000)[1] + 100, 4)).hot_height == np.inf


def single_counts():
    return found(RNG(0).poisson(0.01, X.shape) + 1e-3 * (Y == X)).hot_height == np.inf


def time_points(frames):
    image = Image(frames, None, (0,), facts=Facts(frames="repeats"))
    return filter_array(settings("auto"), image, "auto")


def texture_that_repeats():
    clean = np.stack([100 + 12 * grain((96, 96), 0.5)] * 2)
    return error(time_points(noisy(clean, 2)), clean) < 2.2


def texture_whose_contrast_changes():
    clean = 100 + grain((96, 96), 0.5) * np.array([12, -9, 15, 6, -14, 10, -7, 13])[:, None, None]
    return error(time_points(noisy(clean, 2)), clean) < 2.2


def white_noise_on_photographs():
    images = (Image(noisy(photo(side=side), 10), None) for side in (96, 160, 256, 350))
    return all(np.ptp(next(estimates(each))[0].estimate.noise.spectrum) < 0.05 for each in images)


def frames_near_the_threshold():
    """Somewhere between these levels, noise becomes worth removing."""
    stacks = (noisy(np.stack([photo(side=64)] * 6), s) for s in np.geomspace(0.5, 5, 14))
    changed = [(time_points(frames) != frames).any((1, 2)) for frames in stacks]
    return all(each.all() or not each.any() for each in changed)


def anatomy_beside_air():
    clean = (np.hypot(Y - 96, X - 96) < 70) * (130 + 25 * grain(X.shape, 0.4))
    facts = Facts(instrument=True, mri=True)
    scan = Image(np.hypot(noisy(clean, 5), noisy(0 * clean, 5, 1)), None, facts=facts)
    result = filter_array(settings("auto"), scan, "auto")
    return error(result[clean > 0], clean[clean > 0]) < 7


def gravel_between_puddles():
    rough = (Y // 16 % 2) | (X // 16 % 2)
    clean = 120 + rough * 25 * grain(X.shape, 0.3)
    return share_left(noisy(clean, 1, 1), clean, assume_noisy=True) < 3


def sand_under_colour_filters():
    """No colour is dark and no area is calm, so nothing bounds its noise."""
    light = 3000 * (1 + 0.08 * grain(X.shape, 0.5)) * np.take([0.5, 1, 1, 0.6], Y % 2 * 2 + X % 2)
    raw = Image(RNG(1).poisson(light).astype("f4"), None, facts=Facts(pattern=((0, 1), (1, 2))))
    result = filter_array(settings("auto", assume_noisy=True), raw, "auto")
    return error(result, light) < 1.3 * error(raw.array, light)


def gravel_under_colour_filters():
    """Its texture is a share of the light, so the dark colour shows how little noise there is."""
    light = 4000 * (1 + 0.08 * grain(X.shape, 0.3)) * np.take([0.02, 1, 1, 0.3], Y % 2 * 2 + X % 2)
    raw = Image(RNG(1).poisson(light).astype("f4"), None, facts=Facts(pattern=((0, 1), (1, 2))))
    result = filter_array(settings("auto", assume_noisy=True), raw, "auto")
    return error(result, light) < 1.3 * error(raw.array, light)


def one_huge_pixel():
    image = noisy(clean := photo(side=192) * 1.0, 10)
    image[20, 20] = 1e9
    return error(denoise(image), clean, np.s_[96:, 96:]) < 6


def chessboard():
    return np.array_equal(denoise(board := skimage.data.checkerboard()), board)


def squares_on_the_grid():
    squares = RNG(0).integers(256, size=(16, 16), dtype="u1").repeat(8, 0).repeat(8, 1)
    table = tuple(standard_tables()[49, 0].tolist())
    image = Image(
        as_jpeg(squares, 50), None, facts=Facts(quantisation=Quantisation((table,), (1, 1)))
    )
    return np.array_equal(filter_array(settings("auto"), image, "auto"), image.array)


def even_noise():
    estimate = next(estimates(Image(RNG(0).poisson(photo(side=350) / 4), None)))[0].estimate
    return np.ptp(estimate.noise.places) < 1e-6


def four_levels():
    image = skimage.data.astronaut()[20:276:2, 100:356:2] // 64 * 64
    return np.array_equal(denoise(image), image)


def noise_in_a_volume():
    return estimate_noise(noisy(np.zeros((40, 64, 64)), 7)) < 7.35


CASES = {
    "quiet_areas": gravel_between_puddles,
    "sensor_law": gravel_under_colour_filters,
    "air": anatomy_beside_air,
    "other_bands": texture_whose_contrast_changes,
    "repeats": texture_that_repeats,
    "flatten_if_nearly_even": even_noise,
    "share_believed": sand_under_colour_filters,
    "is_mosaic": mosaic,
    "is_a_smooth_curve": smooth_curve,
    "is_posterised": four_levels,
    "is_a_drawing": chessboard,
    "against_rgb": unequal_stains,
    "is_uneven": noise_along_z,
    "fences": one_huge_pixel,
    "with_shared_likelihood": frames_near_the_threshold,
    "has_a_solid_rim": few_photons,
    "differs_from_jpeg_patches": flat_jpeg_patches,
    "least_line": lone_padding,
    "is_a_clipped_tail": clipped_noise,
    "is_text": text,
    "are_stars": saturated_stars,
    "accompanies_other_specks": pepper_on_a_dark_picture,
    "without_foreign_padding": specks_inside_padding,
    "padding_without_specks": specks_on_a_flat_area,
    "spikes_are_isolated": stars_are_not_hot,
    "changing_steps": single_counts,
    "flat_block_steps": squares_on_the_grid,
}


@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:invalid value")
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_needed(rule):
    goes_right = CASES[rule.rpartition(".")[2]]
    assert goes_right()
    with switched_off(rule):
        assert not goes_right()


@pytest.mark.parametrize("seed", range(3))
def test_a_crowded_sky_is_not_taken_for_noise(seed):
    clean = 500 + ndimage.gaussian_filter(30 * RNG(seed).pareto(1.2, X.shape), 0.5)
    assert share_left(noisy(clean, 5, 7), clean) < 1.2


@pytest.mark.parametrize(
    "case", [white_noise_on_photographs, overlapping_stains, dense_anatomy, noise_in_a_volume]
)
def test_the_network_needs_no_rule_here(case):
    assert case()


def test_a_lattice_is_not_made_worse():
    clean = 120 + 35 * (np.cos(X * 0.7) + np.cos(X * 0.35 + Y * 0.6))
    assert share_left(clean + 12 * grain(X.shape, 0.8), clean) <= 1


def test_a_texture_under_colour_filters_is_not_made_worse():
    clean = (skimage.data.grass()[:256, :256] / 2 + 80) * np.tile([[0.6, 1], [1, 0.45]], (128, 128))
    assert share_left(noisy(clean, 4), clean, fast=True) <= 1


def test_a_dark_background_does_not_bound_the_noise_of_photons():
    """Four photons have the mean and the deviation of the air in an MRI scan."""
    counts = RNG(0).poisson(np.where(X < 96, 4, 900))
    bare, told = (
        next(estimates(Image(counts, None, facts=Facts(instrument=known))))[0].estimate.noise
        for known in (False, True)
    )
    assert told.sigma * told.curve[-1] == pytest.approx(bare.sigma * bare.curve[-1])
