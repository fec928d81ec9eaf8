"""Patterns that the estimate takes for noise. The guard knows none of these kinds."""

import dask.array
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from gpudiff.methods import guarding
from gpudiff.noise import network
from gpudiff.operations import guard
from tests.support import error, grain, noisy, photo, record_of

Y, X = np.indices((192, 192))
SCENE = photo(side=192) * 1.0
FRINGES = SCENE * (0.8 + 0.15 * np.cos(2.3 * X - 0.7 * Y))
PATTERNS = {
    "fringes": FRINGES,
    "zone plate": 128 + 30 * np.cos((X * X + Y * Y) / 140),
    "screen": photo(colour=True, side=192) * (0.3 + 0.6 * (np.arange(3) == X[..., None] % 3)),
    "odd columns": SCENE * (1 - 0.3 * (X % 2)),
    "fourth rows": SCENE * (1 - 0.4 * (Y % 4 == 0)),
}


@pytest.fixture
def fooled(monkeypatch):
    """The first estimate is made four times too high, so that the tests outlast its training."""
    answer, checked = network.answer, guarding.checked

    def too_high(reading):
        return answer(reading._replace(level=reading.level + np.log(4)))._replace(noisy=1.0)

    def honest_from_here(*arguments, **options):
        monkeypatch.setattr(network, "answer", answer)
        return checked(*arguments, **options)

    monkeypatch.setattr(guarding, "checked", honest_from_here)
    return lambda: monkeypatch.setattr(network, "answer", too_high)


def woven(picture, shift):
    frame = picture[:192, :192].astype(float)
    frame[1::2] = picture[1:192:2, shift : 192 + shift]
    return frame


@pytest.mark.parametrize("sigma", [3, 10])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_stays_and_its_noise_goes(name, sigma, request):
    if sigma == 3 and name in ("zone plate", "screen"):
        reason = "Faint noise under these patterns stays."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert error(denoise(noisy(PATTERNS[name], sigma)), PATTERNS[name]) < 0.85 * sigma


@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_under_faint_noise_is_not_made_worse(name):
    assert error(denoise(noisy(PATTERNS[name], 3)), PATTERNS[name]) < 1.02 * 3


@pytest.mark.parametrize("name", ["fringes", "zone plate"])
def test_a_clean_pattern_is_not_harmed(name):
    assert error(denoise(PATTERNS[name]), PATTERNS[name]) < 1


def test_the_guard_is_what_saves_a_pattern(fooled, monkeypatch):
    image = noisy(FRINGES, 6)
    fooled()
    assert record_of(image)["guard"] == "pattern"
    fooled()
    assert error(denoise(image), FRINGES) < 0.8 * 6
    monkeypatch.setattr(guarding, "checked", lambda planned, *_: planned)
    fooled()
    assert error(denoise(image), FRINGES) > 6


def test_the_fields_of_an_interlaced_frame_go_apart(fooled):
    clean = woven(skimage.data.astronaut()[:, 100:], 6)
    fooled()
    assert record_of(noisy(clean, 3))["guard"] == "fields"
    fooled()
    assert error(denoise(noisy(clean, 3)), clean) < 0.8 * 3


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_it_holds_for_volumes_and_series(axes):
    phases = 1.1 * np.arange(5)[:, None, None] ** 2
    clean = SCENE[:96, :96] * (0.8 + 0.15 * np.cos(2.3 * X - 0.7 * Y + phases)[:, :96, :96])
    assert error(denoise(noisy(clean, 4), axes=axes), clean) < 4


def test_backends_agree(fooled, backend):
    image = noisy(FRINGES, 6)[60:124, 60:124]
    image[5, 7] = np.nan
    results = []
    for name in backend, "numpy":
        fooled()
        results.append(denoise(image, backend=name))
    assert_array_equal(np.isnan(results[0]), np.isnan(image))
    assert error(results[0], FRINGES[60:124, 60:124], ~np.isnan(image)) < 6
    assert_allclose(*results, atol=0.05)


def test_tiles_and_chunks_leave_no_seams(fooled, monkeypatch):
    image = noisy(np.tile(FRINGES[:100], (1, 5)), 6)
    fooled()
    whole = denoise(image)
    monkeypatch.setattr(guard, "_TILE_SIDE", 80)
    fooled()
    lazy = denoise(dask.array.from_array(image, (100, 480)))
    assert lazy.numblocks == (1, 2)
    assert_allclose(lazy.compute(), whole, atol=0.01)


@pytest.mark.parametrize("width", [0, 0.7, 1.5, (0, 2)], ids=str)
def test_noise_of_any_colour_is_no_pattern(width):
    wall = skimage.data.brick()[:256, :256]
    assert record_of(wall + 8 * grain(wall.shape, width))["guard"] is None
