"""Frames that are denoised together."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpudiff
from gpudiff import denoise
from gpudiff.backends import selection, selftest
from gpudiff.backends.compiled.series import Steps
from gpudiff.backends.numpy import series as numpy_series
from gpudiff.methods import series
from tests.support import discs, error, grain, noisy, photo, random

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


@pytest.mark.parametrize("backend", ["native", "cuda"], indirect=True)
def test_steps_on_odd_sides_and_uneven_slices(backend):
    device, planes = selection.load(backend).kernels(), random((2, 7, 9))
    ours, defined, there = Steps(device, 1, 2), numpy_series.Steps(1), device.upload(planes)
    plan, _ = selftest.restoration("volume", (14, 18))
    assert_allclose(device.download(ours.shrink(there)), defined.shrink(planes), atol=1e-3)
    assert_allclose(
        device.download(ours.noise_variance(plan, there)),
        defined.noise_variance(plan, planes),
        atol=1e-3,
    )


def cut():
    return np.stack([photo(side=300)[n * 30 :, n * 25 :][:96, :96] for n in range(6)]).astype(float)


HARD = {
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


@pytest.mark.parametrize("texture", [0, 15])
def test_a_step_of_2_percent_keeps_its_height_and_its_time(texture):
    scene = 100 + texture * grain((96, 96), 2)
    clean, region = np.stack([scene] * 40), np.s_[:, 32:64, 32:64]
    clean[20:][region] += 2
    trace = (together(noisy(clean, 2)) - scene)[region].mean((1, 2))
    assert trace[21] - trace[18] > 0.85 * 2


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

    monkeypatch.setattr(series, "_SPAN", 6)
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
