"""Each rule that overrules the network, or tells faults from pictures, earns its place.

Each case goes right as things are, and wrong with its rule switched off.
"""

from itertools import cycle
from unittest import mock

import numpy as np
import pytest
import skimage.data
from scipy import ndimage

from gpudiff import denoise, estimate_noise
from gpudiff.arrays.image import Facts, Image
from gpudiff.methods.choosing import settings
from gpudiff.noise import faults, network
from gpudiff.noise.estimation import estimates
from gpudiff.noise.suspects import Suspects
from gpudiff.pipeline.arrays import filter_array
from gpudiff.weights.shapes import KNOTS
from tests.api.test_denoise import page_of_text, speckled, stars
from tests.support import discs, error, grain, noisy, photo, record_of, to_bytes

Y, X = np.indices((192, 192))
RNG = np.random.default_rng


def found(image):
    return faults.detect(np.asarray(image, float)[None], Suspects(True, True, True), volume=False)


def share_left(image, clean, **options):
    return error(denoise(image, **options), clean) / error(image, clean)


def lattice():
    """The network is made to read twice the noise, as it may on a regular pattern."""
    clean = 120 + 35 * (np.cos(X * 0.7) + np.cos(X * 0.35 + Y * 0.6))

    def too_much(reading, answer=network.answer):
        return answer(reading._replace(level=reading.level + np.log(2)))

    with mock.patch.object(network, "answer", too_much):
        return share_left(clean + 12 * grain(X.shape, 0.8), clean) < 1


def mosaic():
    clean = (100 + 80 * discs(9)) * np.take([0.6, 1, 0.8, 0.45], Y % 2 * 2 + X % 2)
    return share_left(noisy(clean, 8), clean) < 0.25


def folded_texture():
    clean = (skimage.data.grass()[:256, :256] / 2 + 80) * np.tile([[0.6, 1], [1, 0.45]], (128, 128))
    return share_left(noisy(clean, 4), clean, fast=True) < 1


def smooth_curve():
    image = 100 + 100 * np.sin(X / 23) * np.cos(Y / 31)
    return estimate_noise(image) == 0


def unequal_stains():
    """The network is made to see a colour picture."""
    answer, clean = network.answer, photo(colour=True, side=192) * 1.0
    with mock.patch.object(network, "answer", lambda *x: answer(*x)._replace(apart=0.0)):
        return share_left(clean + noisy(0 * clean, 3) * [1, 1, 20], clean) < 0.235


def overlapping_stains():
    """The network is made to lean towards a colour picture."""
    answer = network.answer
    image = noisy(np.dstack([150 * discs(4, 96, seed) for seed in range(3)]), 8)
    with mock.patch.object(network, "answer", lambda *x: answer(*x)._replace(apart=0.1)):
        return record_of(image)["color"] == "independent"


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


def doubtful_texture():
    """The network is made unsure, and says that little noise is the safer guess."""
    answer, image = network.answer, noisy(photo(), 9)
    with mock.patch.object(
        network, "answer", lambda *x: answer(*x)._replace(noisy=0.6, discount=0.3)
    ):
        return error(denoise(image), image) < 3


def crowded_sky():
    """The network is made to read three times the noise, as it may among so many stars."""

    def too_much(reading, answer=network.answer):
        return answer(reading)._replace(level=15.0, curve=np.full(KNOTS, 15.0), micrograph=1.0)

    clean = 500 + ndimage.gaussian_filter(30 * RNG(0).pareto(1.2, X.shape), 0.5)
    with mock.patch.object(network, "answer", too_much):
        return share_left(noisy(clean, 5), clean) < 1.2


def time_points(frames):
    image = Image(frames, None, (0,), facts=Facts(frames="repeats"))
    return filter_array(settings("auto"), image, "auto")


def texture_that_repeats():
    clean = np.stack([100 + 12 * grain((96, 96), 0.5)] * 2)
    return error(time_points(noisy(clean, 2)), clean) < 2.2


def texture_whose_contrast_changes():
    clean = 100 + grain((96, 96), 0.5) * np.array([12, -9, 15, 6, -14, 10, -7, 13])[:, None, None]
    return error(time_points(noisy(clean, 2)), clean) < 2.2


def grain_under_white_noise():
    """The network is made to read a little coarse grain, as it does on textured photographs."""

    def coarser(reading, answer=network.answer):
        found = answer(reading)
        return found._replace(spectrum=found.spectrum * [1, 1, 1.15, 1.25], micrograph=0.0)

    with mock.patch.object(network, "answer", coarser):
        (run,) = next(estimates(Image(noisy(100 + 50 * discs(5), 10), None)))
    return max(run.estimate.noise.spectrum) < 1.05


def slices_near_the_threshold():
    answer, turns = network.answer, cycle([0.45, 0.55, 0.6])
    frames = noisy(np.stack([photo(side=64)] * 6), 9)
    with mock.patch.object(network, "answer", lambda *x: answer(*x)._replace(noisy=next(turns))):
        return (time_points(frames) != frames).any((1, 2)).all()


def anatomy_beside_air():
    """The network is made to read four times the noise, as it may in dense anatomy."""

    def too_much(reading, answer=network.answer):
        return answer(reading._replace(level=reading.level + np.log(4)))

    clean = (np.hypot(Y - 96, X - 96) < 70) * (130 + 25 * grain(X.shape, 0.8))
    scan = Image(
        np.hypot(noisy(clean, 5), noisy(0 * clean, 5, 1)),
        None,
        facts=Facts(instrument=True, mri=True),
    )
    with mock.patch.object(network, "answer", too_much):
        result = filter_array(settings("auto"), scan, "auto")
    return error(result[clean > 0], clean[clean > 0]) < 4


def even_noise():
    estimate = next(estimates(Image(RNG(0).poisson(photo(side=350) / 4), None)))[0].estimate
    return np.ptp(estimate.noise.places) < 1e-6


RULES = {
    "noise.rules.flatten_if_nearly_even": (np.asarray, even_noise),
    "noise.rules.discount_for_doubt": (1.0, doubtful_texture),
    "noise.rules.discount_for_crowding": (1.0, crowded_sky),
    "noise.stacks.bound_by_repeats": (np.ones(KNOTS), texture_that_repeats),
    "noise.stacks._bounded_by_components": (lambda _, each: each, texture_whose_contrast_changes),
    "noise.rules.without_texture": (lambda answer: answer.spectrum, grain_under_white_noise),
    "noise.background.bound_by_background": (np.ones(KNOTS), anatomy_beside_air),
    "noise.stacks.with_shared_likelihood": (list, slices_near_the_threshold),
    "noise.lattices.may_be_regular": (False, lattice),
    "noise.rules.is_mosaic": (False, mosaic),
    "methods.denoising.bound_by_green_planes": (1.0, folded_texture),
    "noise.rules.is_a_smooth_curve": (False, smooth_curve),
    "noise.rules.may_be_rgb": (True, unequal_stains),
    "noise.rules.are_unrelated_stains": (False, overlapping_stains),
    "noise.rules.is_uneven": (False, noise_along_z),
    "noise.rules.bound_by_finest_band": (1.0, dense_anatomy),
    "noise.padding.has_a_solid_rim": (True, few_photons),
    "noise.padding.differs_from_jpeg_patches": (True, flat_jpeg_patches),
    "noise.padding.least_line": (16, lone_padding),
    "noise.specks.is_a_clipped_tail": (False, clipped_noise),
    "noise.specks.is_text": (False, text),
    "noise.specks.are_stars": (False, saturated_stars),
    "noise.specks.accompanies_other_specks": (False, pepper_on_a_dark_picture),
    "noise.faults.without_foreign_padding": (lambda values, _: values, specks_inside_padding),
    "noise.faults.padding_without_specks": (lambda _, found: found.padding, specks_on_a_flat_area),
    "noise.faults.spikes_are_isolated": (True, stars_are_not_hot),
    "noise.faults.changing_steps": (lambda v: np.abs(np.diff(v)).ravel(), single_counts),
}


@pytest.mark.filterwarnings("ignore:Mean of empty slice", "ignore:invalid value")
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_needed(monkeypatch, rule):
    without, goes_right = RULES[rule]
    assert goes_right()
    monkeypatch.setattr(
        f"gpudiff.{rule}", without if callable(without) else lambda *_, **__: without
    )
    assert not goes_right()


def test_a_dark_background_does_not_bound_the_noise_of_photons():
    """Four photons have the mean and the deviation of the air in an MRI scan."""
    counts = RNG(0).poisson(np.where(X < 96, 4, 900))
    bare, told = (
        next(estimates(Image(counts, None, facts=Facts(instrument=known))))[0].estimate.noise
        for known in (False, True)
    )
    assert told.sigma * told.curve[-1] == pytest.approx(bare.sigma * bare.curve[-1])
