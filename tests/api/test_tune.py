import pytest

import gpudiff
from gpudiff import metrics
from tests.support import cli, data, load, noisy, photo, psnr, save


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


def test_the_command_says_when_the_default_does_better(tmp_path):
    clean, image = photo(side=64), noisy(photo(side=64))
    files = save(tmp_path / "a.npy", image), "--reference", save(tmp_path / "b.npy", clean * 1.0)
    said = cli("tune", *files, "-o", tmp_path / "preset.json").stderr
    assert f"does better, with an MSE of {metrics.mse(clean, gpudiff.denoise(image)):.4g}" in said
