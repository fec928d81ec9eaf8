"""Frames that are denoised together."""

from itertools import cycle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpudiff
from gpudiff import denoise
from gpudiff.arrays.checking import inspect
from gpudiff.methods import restoring, temporal_denoising
from gpudiff.methods.choosing import settings
from gpudiff.methods.planning import plan_method
from gpudiff.models.model import shipped
from gpudiff.noise import network
from gpudiff.noise.temporal import measure
from tests.support import discs, error, grain, noisy, photo

STILL = np.stack([photo(side=64).astype(float)] * 12)


def together(frames, **options):
    return denoise(frames, axes="TYXC"[: frames.ndim], **options)


def alone(frames):
    return denoise(frames, batch_axis=0)


def drifting(count, side=96, colour=False):
    scene = photo(colour=colour, side=side + 40).astype(float)
    shifts = ((0.8 * t, -0.55 * t, 0)[: scene.ndim] for t in range(count))
    return np.stack([ndimage.shift(scene, by)[20:-20, 20:-20] for by in shifts])


@pytest.mark.parametrize("axes", ["TYX", "TYXC", "TZYX"])
def test_backends_agree_with_the_definition(backend, axes):
    frames = drifting(4, 44, colour=axes == "TYXC")[:, :18]
    frames = noisy(frames if "Z" not in axes else np.stack([frames] * 6, 1), 10)
    if "Z" in axes:
        frames += noisy(0 * frames, 1, 1) * np.geomspace(1, 40, 6)[:, None, None]
    frames.flat[77::509] = np.nan
    frames[1] = frames[0]
    run = {"axes": axes, "fast": True, "assume_noisy": True}
    result = denoise(frames, backend=backend, **run)
    assert_array_equal(np.isnan(result), np.isnan(frames))
    assert_allclose(result, denoise(frames, backend="numpy", **run), atol=0.05)


@pytest.mark.parametrize(
    "clean", [STILL, drifting(10), drifting(10, colour=True)], ids=["still", "moving", "colour"]
)
def test_other_frames_help(clean):
    frames = noisy(clean, 20)
    assert error(together(frames), clean) < 0.85 * error(alone(frames), clean)


def cut():
    return np.stack([photo(side=300)[n * 30 :, n * 25 :][:96, :96] for n in range(6)]).astype(float)


def spots(count, step, side=128):
    """Twelve points that walk by a step a frame. With a large step, they blink."""
    rng, (y, x) = np.random.default_rng(2), np.indices((side, side))
    paths = rng.uniform(0, side, (12, 1, 2)) + rng.normal(0, step, (12, count, 2)).cumsum(1)
    rows, columns = (paths % side).transpose(2, 0, 1)[..., None, None]
    return np.exp(-((y - rows) ** 2 + (x - columns) ** 2) / 4).sum(0)


def photons(clean):
    return np.random.default_rng(0).poisson(clean).astype(float)


HARD = {
    "cuts in heavy noise": (cut(), lambda clean: noisy(clean, 80)),
    "two scenes in turns": (
        0.5 + np.stack([30 * discs(6, 128), 4 * discs(9, 128, 1)] * 5),
        photons,
    ),
    "blinking spots": (10 + 60 * spots(16, 99), photons),
    "faint blinking spots": (40 + 75 * spots(10, 99), lambda clean: noisy(clean, 30)),
    "spots that last three frames": (10 + 25 * spots(8, 99).repeat(3, 0), photons),
    "spots that run": (5 + 30 * spots(16, 6), photons),
    "clouds": (128 + 20 * grain((10, 128, 128), (0, 12, 12)), lambda clean: noisy(clean, 60)),
    "flicker on a wall": (
        noisy(np.full((16, 1, 1), 99), 2) + np.zeros((256, 256)),
        lambda clean: noisy(clean, 15, 1),
    ),
    "cuts": (cut(), lambda clean: noisy(clean, 20)),
    "two frames": (STILL[:2], lambda clean: noisy(clean, 20)),
    "copies": (STILL, lambda clean: noisy(clean[:4], 20).repeat(3, 0)),
    "one frame many times": (STILL, lambda clean: noisy(clean[:1], 20).repeat(12, 0)),
    "a fixed pattern": (STILL, lambda clean: noisy(clean, 15) + noisy(0 * clean[0], 12, 1)),
    "coarse noise": (STILL, lambda clean: clean + 12 * grain(clean.shape, (0, 0.9, 0.9))),
    "flicker": (
        STILL * np.resize([1, 0.8, 1.1], 12)[:, None, None],
        lambda clean: noisy(clean, 15),
    ),
    "rising noise": (
        STILL,
        lambda clean: clean + noisy(0 * clean, 1) * np.geomspace(3, 30, 12)[:, None, None],
    ),
}


@pytest.mark.parametrize("case", HARD)
def test_it_is_never_much_worse_than_the_frames_alone(case):
    clean, spoil = HARD[case]
    frames = spoil(clean)
    assert 20 * np.log10(error(together(frames), clean) / error(alone(frames), clean)) < 0.2


def kept_of_a_step(texture, width=2, seed=0):
    scene = 100 + texture * grain((96, 96), width)
    clean, region = np.stack([scene] * 40), np.s_[:, 32:64, 32:64]
    clean[20:][region] += 2
    trace = (together(noisy(clean, 2, seed)) - scene)[region].mean((1, 2))
    return (trace[21] - trace[18]) / 2


@pytest.mark.parametrize(("texture", "width"), [(0, 2), (15, 2), (30, 2), (30, 1), (10, 1)])
def test_a_step_of_2_percent_keeps_its_height_and_its_time(texture, width):
    """One frame takes the last three textures for noise."""
    # The noise of one draw moves the step that the frames hold by 4%.
    assert np.mean([kept_of_a_step(texture, width, seed) for seed in range(9)]) > 0.85


@pytest.mark.parametrize(("micrograph", "model"), [(0.0, "grey-white"), (1.0, "grey")])
def test_frames_that_differ_on_their_model_share_one(monkeypatch, micrograph, model):
    answer, turns = network.answer, cycle(map(shipped, ["grey", "grey-white"]))
    monkeypatch.setattr(network, "answer", lambda *x: answer(*x)._replace(micrograph=micrograph))
    monkeypatch.setattr(restoring, "_flat_model", lambda *_, **__: next(turns))
    plan, _ = plan_method(settings("auto"), inspect(noisy(STILL), "auto", axes="TYX"))
    assert {frame.model.name for frame in plan.parts[0][2].frames} == {model}


def test_a_flash_stays_in_its_frame():
    clean, spot = STILL.copy(), np.hypot(*np.indices((64, 64)) - 30) < 6
    clean[6, spot] += 40
    gained = (together(noisy(clean, 10)) - STILL)[:, spot].mean(1)
    assert gained[6] > 30
    assert np.abs(np.delete(gained, 6)).max() < 4


def test_hot_pixels_that_all_frames_share_go():
    hot = np.random.default_rng(1).random((96, 96)) < 0.003
    frames = noisy(np.full((8, 96, 96), 200), 20) + hot * 3000
    assert np.abs(together(frames)[:, hot] - 200).max() < 25


def test_a_micrograph_stays_one_when_its_noise_is_read_from_differences():
    cells = ndimage.gaussian_filter(40.0 * (grain((256, 256), 5) > 1), 2)
    frames = noisy(np.stack([12 * photons(2 + cells)] * 6), 8)
    image = inspect(frames, "auto", axes="TYX")
    found = measure(image, range(6), "independent", None)[0, 1].frames
    assert all(frame.noise.sigma < 10 and frame.noise.traits.micrograph > 0.5 for frame in found)


def test_one_frame_and_clean_frames():
    frame = noisy(STILL[:1])
    assert_array_equal(together(frame)[0], denoise(frame[0]))
    drawing = np.stack(
        [np.roll(np.kron(np.eye(4), np.full((16, 16), 200)), n, 0) for n in range(5)]
    )
    assert_array_equal(together(drawing), drawing)


def test_strength_sigma_and_masks_apply():
    frames = noisy(STILL, 10)
    assert_array_equal(together(frames, strength=0), frames)
    assert_allclose(together(frames, sigma=5, strength=2), together(frames, sigma=10), atol=1e-3)
    masked = np.ma.masked_where(np.indices(frames.shape).sum(0) % 31 == 0, frames)
    result = together(masked)
    assert_array_equal(result.data[masked.mask], frames[masked.mask])
    assert error(result.data, STILL, ~masked.mask) < 4


def test_the_order_of_the_axes_does_not_matter():
    frames = noisy(
        np.stack([100 * discs(3, 40, seed) for seed in (0, 1)]) + np.zeros((5, 1, 1, 1)), 9
    )
    expected = denoise(frames, axes="TCYX")
    assert_allclose(
        denoise(frames.transpose(2, 3, 1, 0), axes="yxct"),
        expected.transpose(2, 3, 1, 0),
        atol=1e-3,
    )
    assert_array_equal(
        gpudiff.diffuse(frames, kappa=9, axes="TCYX"), gpudiff.diffuse(frames, kappa=9, axes="NCYX")
    )


def test_chunks_of_time_leave_no_seams(monkeypatch):
    import dask.array

    monkeypatch.setattr(temporal_denoising, "_SPAN", 6)
    frames = noisy(np.tile(STILL[:, :32, :32], (4, 1, 1)), 10).astype("f4")
    lazy = together(dask.array.from_array(frames, (12, 16, 32)))
    assert_allclose(lazy.compute(), together(frames), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "TYXX"}, "a letter for each axis"),
        ({"axes": "TZYX"}, "has 4 letters"),
        ({"axes": "TYX", "batch_axis": 0}, "only one"),
    ],
)
def test_wrong_axes(options, message):
    with pytest.raises(ValueError, match=message):
        denoise(STILL, **options)


def test_noisy_frames_beside_a_long_clean_stretch_come_out_cleaner():
    """The background of the clean stretch needs no model, and the next frames share in it."""
    clean = np.stack([STILL[0]] * 128)
    frames = np.concatenate([clean[:64], noisy(clean[64:], 15)])
    result = together(frames, fast=True)
    assert_allclose(result[:60], clean[:60], atol=0.01)
    assert max(error(result[time], clean[time]) for time in range(68, 128)) < 15 / 2


@pytest.mark.parametrize(("fast", "reach"), [(False, 4), (True, 2)])
def test_fast_merges_fewer_frames(fast, reach):
    image = inspect(noisy(STILL), "auto", axes="TYX")
    plan, _ = plan_method(settings("auto", fast=fast), image)
    assert plan.parts[0][2].window(6) == range(6 - reach, 7 + reach)


def test_cells_that_flash_and_fade_at_a_few_photons():
    rng, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    clean = np.tile(3 + 0.5 * grain((128, 128), 4, rng), (96, 1, 1))
    for row, column in rng.uniform(8, 120, (30, 2)):
        ring = np.exp(-((np.hypot(y - row, x - column) - 3.5) ** 2) / 4)
        trace = np.convolve(rng.random(96) < 0.04, np.exp(-np.arange(40) / 8))[:96]
        clean += ring * (3 + 10 * trace)[:, None, None]
    assert error(together(rng.poisson(clean).astype(np.float32)), clean) < 0.27
