import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

import gpudiff
from gpudiff import denoise, estimate_noise
from tests.support import discs, grain, noisy, photo, psnr, save, to_bytes


@pytest.mark.parametrize(
    "shape", [(256, 256), (256, 256, 3), (200, 200, 2), (40, 64, 64), (12, 900)]
)
def test_white_noise_is_measured(shape):
    assert estimate_noise(noisy(np.zeros(shape), 7)) == pytest.approx(7, rel=0.05)


@pytest.mark.parametrize("width", [0.6, 1.0, 1.5])
def test_correlated_noise_is_measured_and_removed(width, request):
    clean = photo(side=350)
    grain = ndimage.gaussian_filter(noisy(np.zeros(clean.shape)), width)
    image = clean + 10 * grain / grain.std()
    assert estimate_noise(image) == pytest.approx(10, rel=0.25)
    gain = psnr(clean, denoise(image)) - psnr(clean, image)
    assert gain > 1.8
    if width == 0.6:
        reason = "This noise is read a tenth too high, and the gain is 1.9 dB."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert gain > 2


def test_photon_noise_is_measured_as_its_root_mean_square():
    clean = discs(10) * 200 + 2
    counts = np.random.default_rng(0).poisson(clean)
    assert estimate_noise(counts) == pytest.approx(np.sqrt(clean.mean()), rel=0.15)


def test_a_drawing_has_no_noise():
    assert estimate_noise(np.kron(np.eye(5), np.full((30, 30), 200))) == 0


@pytest.mark.parametrize("holes", [0.03, 0.4])
def test_missing_pixels_do_not_change_the_estimate(holes):
    image = noisy(np.zeros((200, 200)), 7)
    image[np.random.default_rng(1).random(image.shape) < holes] = np.nan
    assert estimate_noise(image) == pytest.approx(7, rel=0.1)


def test_the_manifest_reports_the_spectrum_and_the_curve(tmp_path):
    counts = np.random.default_rng(0).poisson(discs(10) * 150 + 10).astype("u1")
    save(tmp_path / "in/counts.png", counts)
    save(tmp_path / "in/grain.png", to_bytes(128 + 9 * grain((192, 192), 1)))
    (photons,), (blurred,) = (
        f.parameters for f in gpudiff.batch.run(tmp_path / "in", tmp_path / "out").files
    )
    assert_allclose(photons["spectrum"], 1, atol=0.15)
    assert photons["by_brightness"][-2] > 2.5 * photons["by_brightness"][1]
    assert blurred["spectrum"][2] > 3 * blurred["spectrum"][0]
    assert (photons["correlated"], blurred["correlated"]) == (False, True)
