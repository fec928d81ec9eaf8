"""No single frame decides anything for the rest of a series, and nor does its light."""

import dask.array
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpudiff import denoise
from tests.support import discs, error, noisy, photo

SCENES = {
    "still": lambda t: 400 + 300 * discs(3, 48),
    "bleaching": lambda t: (100 + 4.0 * photo()[:48, :48]) * np.exp(-t / 10),
    "panning": lambda t: 4.0 * photo()[:48, 2 * t : 2 * t + 48],
}
REPLACEMENTS = {
    "NaN": lambda frame: np.nan,
    "black": lambda frame: 0,
    "saturated": lambda frame: 65535,
    "enormous": lambda frame: -1e30,
    "grey": lambda frame: frame.mean(),
    "another scene": lambda frame: 4.0 * photo(colour=True, side=48)[..., 0],
    "flashed": lambda frame: 2 * frame,
    "noisier": lambda frame: noisy(frame, 60, 1),
    "torn": lambda frame: np.where(np.arange(48) < 20, np.nan, frame),
}


def losses(frames, clean, times):
    """In dB, against each frame denoised alone."""
    together, alone = (denoise(frames, axes=axes) for axes in ("TYX", "NYX"))
    return [20 * np.log10(error(together[t], clean[t]) / error(alone[t], clean[t])) for t in times]


@settings(max_examples=60)
@given(st.sampled_from([*SCENES]), st.sampled_from([*REPLACEMENTS]), st.integers(3, 12), st.data())
def test_whatever_replaces_one_frame_the_others_do_not_suffer(scene, kind, count, data):
    clean = np.stack([SCENES[scene](time) for time in range(count)])
    frames, bad = noisy(clean, 25), data.draw(st.integers(0, count - 1))
    frames[bad] = REPLACEMENTS[kind](frames[bad])
    assert max(losses(frames, clean, set(range(count)) - {bad})) < 0.2


@pytest.mark.parametrize("value", [np.nan, 0, 1e30])
def test_one_of_two_frames_may_be_blank(value):
    clean = np.stack([SCENES["still"](0)] * 2)
    frames = noisy(clean, 25)
    frames[0] = value
    assert losses(frames, clean, [1])[0] < 0.2


def test_a_bleaching_series_gains_in_every_frame():
    clean = 100 + 600 * discs(4, 64) * np.exp(-np.arange(32) / 20)[:, None, None]
    assert max(losses(2.0 * np.random.default_rng(0).poisson(clean / 2), clean, range(32))) < 0


def test_a_stray_frame_is_denoised_alone():
    frames = noisy(np.stack([SCENES["still"](0)[:24, :24]] * 4), 25)
    frames[2] += 5000
    result = denoise(frames, axes="TYX")
    assert_allclose(result[2], denoise(frames[2]), atol=0.05)


def test_chunks_do_not_matter():
    frames = noisy(np.stack([SCENES["still"](0)[:16, :16]] * 260), 25)
    frames[[0, 129, 130 + 98]] = 0
    lazy = denoise(dask.array.from_array(frames, (130, 16, 16)), axes="TYX")
    assert_allclose(lazy.compute(), denoise(frames, axes="TYX"), atol=1e-3)
