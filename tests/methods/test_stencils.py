"""Speckle-reducing diffusion against its formula, and ITK's filters against SimpleITK."""

import dask.array
import numpy as np
import pytest
import SimpleITK
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import filters
from gpudiff.operations import speckle as speckle_module
from tests.support import discs, error, grain, noisy, photo, random

ITK = {
    filters.gradient_diffusion: lambda u, dt: SimpleITK.GradientAnisotropicDiffusion(
        u, dt, 1.5, 1, 4
    ),
    filters.curvature_diffusion: lambda u, dt: SimpleITK.CurvatureAnisotropicDiffusion(
        u, dt, 1.5, 1, 4
    ),
    filters.curvature_flow: lambda u, dt: SimpleITK.CurvatureFlow(u, dt, 4),
}
ALL = [*ITK, filters.srad, filters.edge_enhancing, filters.coherence_enhancing]


@pytest.mark.parametrize("ours", ITK)
@pytest.mark.parametrize(
    ("shape", "spacing"), [((37, 41), (0.8, 1.3)), ((6, 35, 9), (2, 0.9, 1.1))]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-6), ("f4", 2e-3)])
def test_equals_simpleitk(backend, ours, shape, spacing, dtype, tolerance):
    image = (100 * (grain(shape, 2) > 0) + random(shape) / 8).astype(dtype)
    theirs = SimpleITK.GetImageFromArray(image.astype(float))
    theirs.SetSpacing(spacing[::-1])
    options = {} if ours is filters.curvature_flow else {"contrast": 1.5}
    result = ours(image, iterations=4, dt=0.04, spacing=spacing, backend=backend, **options)
    assert_allclose(
        result, SimpleITK.GetArrayFromImage(ITK[ours](theirs, 0.04)), rtol=0, atol=tolerance
    )


@pytest.mark.parametrize("shape", [(9, 11), (5, 6, 7)])
def test_srad_follows_yu_and_acton(backend, shape):
    u, n, padded = random(shape, "f8") + 20, 2 * len(shape), lambda x: np.pad(x, 1, "edge")
    result = filters.srad(u, speckle=0.3, iterations=2, dt=0.6, backend=backend)
    for q0 in (0.3, 0.3 * np.exp(-0.6 / 6)):
        inner = (slice(1, -1),) * u.ndim
        faces = [(axis, side) for axis in range(u.ndim) for side in (1, -1)]
        rises = [np.roll(padded(u), side, axis)[inner] - u for axis, side in faces]
        lap = sum(rises) / (n * u)
        q2 = (sum(d**2 for d in rises) / (n / 2 * u**2) - lap**2) / (1 + lap) ** 2
        c = np.clip(1 / (1 + (q2 - q0**2) / (q0**2 * (1 + q0**2))), 0, 1)
        later = [np.roll(padded(c), min(side, 0), axis)[inner] for axis, side in faces]
        u = u + 0.6 / n * sum(g * d for g, d in zip(later, rises, strict=True))
    assert_allclose(result, u, rtol=1e-9)


@pytest.mark.parametrize("iterations", [3, 4, speckle_module._MOST_STEPS + 1])
def test_srad_in_tiles_equals_the_definition(native, monkeypatch, iterations):
    monkeypatch.setattr(speckle_module, "_SIDE", 30)
    image = np.random.default_rng(0).gamma(4, 25, (70, 83, 2))
    image[29, 41, 0] = np.nan
    options = {"speckle": 0.5, "iterations": iterations, "channel_axis": -1, "spacing": (1, 2)}
    ours, reference = (filters.srad(image, backend=b, **options) for b in ("native", "numpy"))
    assert_allclose(ours, reference, rtol=1e-9)


def test_srad_gains_8_db_on_8_looks():
    for clean in (np.where(discs(9) > 0.3, 200.0, 60), photo(side=256) + 10.0):
        image = clean * np.random.default_rng(0).gamma(8, 1 / 8, clean.shape)
        assert 20 * np.log10(error(image, clean) / error(filters.srad(image), clean)) > 8


@pytest.mark.parametrize("left", [0, 8, 16, 24])
def test_srad_finds_the_speckle_of_a_small_object_on_an_empty_ground(left):
    image, patch = np.zeros((512, 512)), np.s_[64:128, left : left + 8]
    image[patch] = np.random.default_rng(0).gamma(8, 100 / 8, (64, 8))
    assert filters.srad(image)[patch].std() < 0.7 * image[patch].std()


def test_srad_takes_zeros_and_negative_values(backend):
    image = noisy(np.kron([[0, 1], [-1, 0]], np.full((9, 9), 50.0)), 5) * (np.arange(18) > 4)
    result = filters.srad(image, backend=backend)
    assert image.min() <= result.min() < result.max() <= image.max()
    assert result.sum() == pytest.approx(image.sum())


@pytest.mark.parametrize("operation", ALL)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (20, 21, 2), (5, 9, 18)])
def test_backends_agree_and_nan_stays_missing(backend, operation, shape):
    image = random(shape) + 20
    image.flat[7::53] = np.nan
    quick = {"time": 1} if "enhancing" in operation.__name__ else {"iterations": 3}
    result = operation(image, backend=backend, **quick)
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert_allclose(result, operation(image, backend="numpy", **quick), rtol=0, atol=0.05)


@pytest.mark.parametrize("operation", ALL)
def test_any_intensity_scale_gives_the_same_picture(operation):
    image = noisy(photo(side=64), 15).clip(1).astype("f4")
    expected = operation(image)
    assert error(expected, image) > 3
    for scale in (2.0**-40, 2.0**-8, 2.0**40):
        assert error(operation(image * np.float32(scale)) / scale, expected) < 0.1
    assert_allclose(operation(image.astype("u2")), operation(image.astype("u2") * 1.0), atol=0.6)


@pytest.mark.parametrize(
    ("operation", "limit"),
    [
        (filters.srad, "1"),
        (filters.gradient_diffusion, "0.25"),
        (filters.curvature_diffusion, "0.125"),
        (filters.curvature_flow, "0.25"),
    ],
)
def test_an_unstable_step_is_refused_and_the_limit_is_stable(operation, limit):
    with pytest.raises(ValueError, match=f"the limit is {limit} in 2-D"):
        operation(random((8, 8)), dt=1.01 * float(limit))
    assert (
        operation(random((40, 40)), dt=float(limit), iterations=300).std() < random((40, 40)).std()
    )


@pytest.mark.parametrize("operation", ALL)
def test_dask_is_right_or_refuses(operation):
    image = noisy(photo(side=300), 15).clip(1).astype("f4")
    chunked = dask.array.from_array(image, 100)
    if operation in (filters.gradient_diffusion, filters.curvature_diffusion):
        with pytest.raises(ValueError, match="mean over the whole image"):
            operation(chunked)
        chunked = chunked.rechunk(-1)
    assert_allclose(operation(chunked).compute(), operation(image), rtol=0, atol=1e-3)


def test_a_mean_over_the_image_is_never_taken_on_a_gpus_tile(gpu):
    gpu.leave_free(100_000)
    with pytest.raises(MemoryError, match="mean over the whole image"):
        filters.gradient_diffusion(random((150, 150)), backend="cuda")
    assert_allclose(
        filters.curvature_flow(random((150, 150)), backend="cuda"),
        filters.curvature_flow(random((150, 150))),
        atol=0.01,
    )
