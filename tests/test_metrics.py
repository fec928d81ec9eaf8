import numpy as np
import pytest
from skimage import metrics as peer

from gpudiff import metrics
from tests import naive
from tests.support import noisy, photo, random, to_bytes


@pytest.mark.parametrize("colour", [False, True])
def test_metrics_match_scikit_image(colour):
    a = photo(colour=colour)
    b = to_bytes(noisy(a))
    assert metrics.mse(a, b) == pytest.approx(peer.mean_squared_error(a, b))
    assert metrics.psnr(a, b) == pytest.approx(peer.peak_signal_noise_ratio(a, b))
    assert metrics.psnr(a / 255, b / 255) == pytest.approx(peer.peak_signal_noise_ratio(a, b))
    assert metrics.psnr(a, b, peak="max") == pytest.approx(
        peer.peak_signal_noise_ratio(a, b, data_range=a.max())
    )
    assert metrics.ssim(a, b) == pytest.approx(
        peer.structural_similarity(a, b, channel_axis=2 if colour else None)
    )
    assert metrics.region_statistics(b, np.s_[5:20, 9:30]) == pytest.approx(
        (b[5:20, 9:30].mean(), b[5:20, 9:30].std())
    )


def test_metrics_explain_bad_input():
    assert metrics.psnr(photo(), photo()) == np.inf
    with pytest.raises(ValueError, match="one shape"):
        metrics.mse(photo(), photo()[:1])
    with pytest.raises(ValueError, match="Give the peak"):
        metrics.psnr(noisy(photo()), photo())


@pytest.mark.parametrize("conductance", naive.G)
def test_a_step_is_the_energys_gradient(conductance):
    u, options = random((5, 6), np.float64), {"kappa": 90, "conductance": conductance}
    nudge = np.zeros_like(u)
    nudge[2, 3] = 1e-3
    slope = (metrics.energy(u + nudge, **options) - metrics.energy(u - nudge, **options)) / 2e-3
    step = naive.diffuse(u[..., None], iterations=1, dt=1, **options)[2, 3, 0] - u[2, 3]
    assert slope == pytest.approx(-step, rel=1e-5)
