"""Noise, metrics and tuning."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import metrics as peer

import gpudiff
from gpudiff import add_noise, metrics
from gpudiff._presets import choose
from tests import naive
from tests.support import data, load, noisy, photo, psnr, random, to_bytes


def test_each_kind_of_noise_has_its_statistics():
    flat = np.full((400, 400), 100.0)
    assert add_noise(flat, sigma=7, seed=1).std() == pytest.approx(7, rel=0.01)
    counted = add_noise(flat, "poisson", photons=50, peak=200, seed=1)
    assert (counted.mean(), counted.var()) == pytest.approx((100, 100 * 200 / 50), rel=0.02)
    specks = add_noise(flat.astype("u2"), "salt-and-pepper", amount=0.2, seed=1)
    assert [(specks == v).mean() for v in (0, 100, 65535)] == pytest.approx(
        [0.1, 0.8, 0.1], abs=0.01
    )
    assert_array_equal(add_noise(np.uint8([[50, 150]]), "none", contrast=3), [[0, 250]])


def test_a_seed_fixes_the_noise():
    assert_array_equal(add_noise(photo(), seed=3), add_noise(photo(), seed=3))
    assert (add_noise(photo(), seed=3) != add_noise(photo(), seed=4)).any()
    with pytest.raises(ValueError, match="sigma does not apply to poisson"):
        add_noise(photo(), "poisson", sigma=3)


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


def test_tuning_beats_a_grid_and_reports_its_error():
    clean = photo()
    image = noisy(clean)
    found = gpudiff.tune(image, clean)
    assert found.mse == pytest.approx(
        metrics.mse(clean, gpudiff.diffuse(image, **found.options)), rel=1e-3
    )
    grid = (
        gpudiff.diffuse(image, kappa=k, iterations=n) for k in (20, 40, 80) for n in (5, 10, 20)
    )
    assert found.mse < min(metrics.mse(clean, result) for result in grid)
    assert (
        gpudiff.tune(image, clean, kappa=33, iterations=7).options.items()
        >= {"kappa": 33, "iterations": 7}.items()
    )


def test_tuning_without_a_reference_is_nearly_as_good():
    for seed, path in enumerate(data("set12/*.png")[:7]):
        clean = load(path)
        image = noisy(clean, seed=seed).astype("f4")
        seeing, blind = (
            gpudiff.diffuse(image, **gpudiff.tune(image, c).options) for c in (clean, None)
        )
        assert psnr(clean, blind) > psnr(clean, seeing) - 0.3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_format_1_preset_opens_as_editors_save_it(tmp_path, encoding):
    text = '{\r\n "format": 1,\r\n "method": "perona-malik",\r\n "kappa": 12, "dt": 0.2\r\n}\r\n'
    (tmp_path / "p.json").write_bytes(text.encode(encoding))
    found = choose(tmp_path / "p.json", None, {"dt": 0.1})
    assert (found.method, found.options["kappa"], found.options["dt"]) == ("perona-malik", 12, 0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"kapa": 3}), "unknown key 'kapa'. Did you mean 'kappa'"),
        (json.dumps({"format": 2}), "Upgrade"),
        (json.dumps({"kappa": -1}), "above 0"),
        ('{"kappa": 1, "kappa": 2}', "twice"),
        ('{"kappa": 1,}', "line 1"),
        ("[]", "must be an object"),
    ],
)
def test_a_bad_preset_is_explained(tmp_path, text, message):
    (tmp_path / "p.json").write_text(text)
    with pytest.raises(ValueError, match=rf"p\.json.*{message}"):
        choose(tmp_path / "p.json", None, {})
