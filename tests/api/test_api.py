"""What every public function takes: batches, values for each image, and PyTorch's letters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from tests.support import noisy, photo

BATCH = np.stack([noisy(photo(side=40), 5 * n + 5, n) for n in range(3)]).astype("f4")


@pytest.mark.parametrize(
    ("function", "name"),
    [(gpudiff.diffuse, "kappa"), (gpudiff.denoise, "sigma"), (gpudiff.denoise, "strength")],
)
def test_each_image_takes_its_own_value(backend, function, name):
    values, small = [0.5, 9.0, 20.0], BATCH[:, :20, :20]
    each = [function(x, backend=backend, **{name: v}) for x, v in zip(small, values, strict=True)]
    found = function(small, axes="NHW", backend=backend, **{name: np.array(values)})
    assert_allclose(found, each, atol=1e-3)


def test_different_kappas_share_their_launches(cupy, gpu):
    counts = []
    for kappa in 9, [3, 9, 20]:
        gpu.log.clear()
        gpudiff.diffuse(cupy.asarray(BATCH), kappa=kappa, batch_axis=0, backend="cuda")
        counts.append(sum("fused" in str(entry) for entry in gpu.log))
    assert counts[0] == counts[1] > 0


def test_a_value_too_few_is_refused():
    with pytest.raises(ValueError, match="2 values, but there are 3 images"):
        gpudiff.diffuse(BATCH, kappa=[1, 2], batch_axis=0)


@pytest.mark.parametrize("function", [gpudiff.edges, gpudiff.edge_strength, gpudiff.segment])
def test_maps_of_a_batch_are_those_of_a_loop(function):
    expected = np.stack([function(image) for image in BATCH], 1)
    assert_array_equal(function(BATCH.swapaxes(0, 1)[:, :, None], axes="HNCW"), expected)


def test_evolve_takes_a_batch():
    ((_, found),) = gpudiff.evolve(BATCH, [4], batch_axis=0)
    assert_allclose(found, gpudiff.diffuse(BATCH, iterations=4, batch_axis=0), atol=1e-4)


def test_figures_of_a_batch_combine_those_of_its_images():
    metrics, clean = gpudiff.metrics, np.stack([photo(side=40)] * 3)
    assert metrics.energy(BATCH, kappa=9, axes="NHW") == pytest.approx(
        sum(metrics.energy(image, kappa=9) for image in BATCH)
    )
    assert metrics.ssim(clean, BATCH, batch_axis=0) == pytest.approx(
        np.mean([metrics.ssim(clean[0], image) for image in BATCH])
    )
    assert gpudiff.estimate_noise(BATCH, batch_axis=0) ** 2 == pytest.approx(
        np.mean([gpudiff.estimate_noise(image) ** 2 for image in BATCH])
    )
    assert gpudiff.tune(BATCH, clean, batch_axis=0).mse < np.mean((BATCH - clean) ** 2) / 2
    flat = gpudiff.add_noise(BATCH * [[[1]], [[2]], [[3]]], "none", contrast=0, batch_axis=0)
    assert_allclose(flat[:, 0, 0], BATCH.mean((1, 2)) * [1, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"scheme": "central", "color": "coupled"}], ids=str)
def test_a_function_is_a_conductance(options):
    image = noisy(photo(colour=True, side=40))
    own = gpudiff.diffuse(image, kappa=20, conductance=lambda s: 1 / (1 + s * s), **options)
    assert_allclose(own, gpudiff.diffuse(image, kappa=20, conductance="rational", **options))


@pytest.mark.parametrize("conductance", [lambda s: 1 + s, lambda s: -s, lambda s: s * np.nan])
def test_an_unstable_conductance_is_refused(conductance):
    with pytest.raises(ValueError, match="must lie from 0 to 1"):
        gpudiff.diffuse(BATCH[0], kappa=20, conductance=conductance)


def test_a_signal_diffuses_up_to_its_own_limit():
    """With a step of h^2 / 2, each value becomes the mean of its neighbours."""
    found = gpudiff.diffuse(
        [0.0, 0, 8, 0, 0], conductance="linear", iterations=1, dt=2, spacing=[2]
    )
    assert_allclose(found, [0, 4, 0, 4, 0], atol=1e-9)
