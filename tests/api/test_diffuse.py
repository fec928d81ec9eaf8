import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from medpy.filter.smoothing import anisotropic_diffusion
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpudiff
from gpudiff import diffuse
from tests import naive
from tests.support import data, load, noisy, photo, psnr, random

MEDPY = {"exponential": 1, "rational": 2, "tukey": 3}


def assert_matches_medpy(image, conductance, steps, backend):
    expected = anisotropic_diffusion(image, steps, 30, 1 / 7, option=MEDPY[conductance])
    options = {"kappa": 30, "dt": 1 / 7, "conductance": conductance, "channel_axis": None}
    result = diffuse(image, iterations=steps, backend=backend, **options)
    assert_allclose(result, expected, rtol=0, atol=0.01)


@pytest.mark.parametrize("conductance", MEDPY)
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 40), (40, 1), (37, 53), (371, 23), (9, 2101), (7, 9, 11)]
)
def test_matches_medpy(backend, conductance, shape):
    assert_matches_medpy(random(shape), conductance, 20, backend)


@pytest.mark.parametrize("shape", [(401, 2111), (30, 261, 263)])
@pytest.mark.parametrize("backend", ["numpy", "native"], indirect=True)
def test_matches_medpy_across_tiles_and_rounds(backend, shape):
    assert_matches_medpy(random(shape), "rational", 27, backend)


@pytest.mark.parametrize("conductance", MEDPY)
@pytest.mark.parametrize("steps", [0, 1, 500])
def test_matches_medpy_at_any_step_count(backend, conductance, steps):
    assert_matches_medpy(noisy(photo(side=24), 8).astype("f4"), conductance, steps, backend)


@pytest.mark.parametrize("view", [np.s_[::2, ::3], np.s_[::-1, ::-1], np.s_[3:-5, 1:]])
def test_matches_medpy_on_strided_views(backend, view):
    assert_matches_medpy(random((50, 70))[view], "rational", 20, backend)
    assert_matches_medpy(random((50, 70))[view].T, "rational", 20, backend)


@pytest.mark.parametrize("color", ["independent", "coupled", "opponent"])
@pytest.mark.parametrize("presmooth", [0, 0.7])
@pytest.mark.parametrize("scheme", ["neighbor", "central"])
@pytest.mark.parametrize(("shape", "spacing"), [((6, 11, 3), None), ((3, 4, 5, 3), (2, 1, 1.5))])
def test_options_follow_their_formulas(backend, color, presmooth, scheme, shape, spacing):
    image = random(shape, np.float64)
    options = {"kappa": 60, "dt": 0.2, "iterations": 2, "conductance": "rational", "color": color}
    options |= {"scheme": scheme, "presmooth": presmooth, "spacing": spacing}
    expected = naive.diffuse(image, **options)
    assert_allclose(diffuse(image, backend=backend, **options), expected, rtol=0, atol=1e-9)
    assert_allclose(diffuse(image.astype("f4"), backend=backend, **options), expected, atol=1e-3)


@pytest.mark.parametrize("conductance", naive.G)
@pytest.mark.parametrize("scheme", ["neighbor", "central"])
def test_conductances_follow_their_formulas(backend, conductance, scheme):
    image = random((7, 9, 2))
    options = {
        "kappa": 70,
        "dt": 0.25,
        "iterations": 3,
        "conductance": conductance,
        "scheme": scheme,
    }
    expected = naive.diffuse(image.astype(float), **options)
    assert_allclose(diffuse(image, backend=backend, **options), expected, atol=1e-3)


@pytest.mark.parametrize("conductance", naive.G)
@pytest.mark.parametrize("color", ["coupled", "opponent"])
@pytest.mark.parametrize("hole", [100, np.nan])
def test_native_colour_matches_numpy_across_tiles(native, conductance, color, hole):
    image = random((37, 1403, 3))
    image[20, 700], image[0, -1, 1] = hole, hole
    options = {"kappa": 70, "iterations": 5, "conductance": conductance, "color": color}
    expected = diffuse(image.astype(float), backend="numpy", spacing=(1.5, 1), **options)
    assert_allclose(diffuse(image, backend=native, spacing=(1.5, 1), **options), expected, 0, 1e-3)


@pytest.mark.parametrize("shape", [(900, 720, 3), (40, 270, 50, 2)])
def test_native_tiles_hide_their_seams_with_every_option(native, shape):
    image = random(shape)
    options = {
        "kappa": 50,
        "iterations": 3,
        "scheme": "central",
        "presmooth": 0.6,
        "color": "coupled",
    }
    expected = diffuse(image, backend="numpy", **options)
    assert_allclose(diffuse(image, backend=native, **options), expected, atol=2e-3)


def test_linear_with_spacing_is_the_analytic_gaussian(backend):
    spacing, start, time = (2.0, 1.0, 1.5), 30.0, 6.0
    r2 = sum((h * (axis - 14)) ** 2 for h, axis in zip(spacing, np.indices((29,) * 3), strict=True))
    expected = (start / (start + 2 * time)) ** 1.5 * np.exp(-r2 / 2 / (start + 2 * time))
    options = {"conductance": "linear", "dt": 0.25, "iterations": 24, "spacing": spacing}
    result = diffuse(np.exp(-r2 / 2 / start), backend=backend, **options)
    assert_allclose(result[7:-7, 7:-7, 7:-7], expected[7:-7, 7:-7, 7:-7], atol=3e-3)


def test_central_charbonnier_is_total_variation_flow(backend):
    y, x = np.indices((60, 60))
    a, b, eps, dt = 0.07, 0.05, 0.25, 0.01
    u = 20 * np.sin(a * x) * np.cos(b * y)
    ux, uy = 20 * a * np.cos(a * x) * np.cos(b * y), -20 * b * np.sin(a * x) * np.sin(b * y)
    uxx, uyy, uxy = -(a**2) * u, -(b**2) * u, -20 * a * b * np.cos(a * x) * np.sin(b * y)
    flow = ux**2 * uyy - 2 * ux * uy * uxy + uy**2 * uxx + eps * (uxx + uyy)
    flow /= (ux**2 + uy**2 + eps) ** 1.5
    options = {"conductance": "charbonnier", "scheme": "central", "iterations": 1}
    result = diffuse(u, kappa=eps**0.5, dt=dt / eps**0.5, backend=backend, **options)
    assert_allclose(((result - u) / dt)[2:-2, 2:-2], flow[2:-2, 2:-2], atol=0.04 * abs(flow).max())


OPTIONS = st.fixed_dictionaries(
    {
        "kappa": st.floats(5, 200),
        "dt": st.floats(0.01, 0.25),
        "iterations": st.integers(0, 4),
        "conductance": st.sampled_from(["exponential", "rational"]),
        "scheme": st.sampled_from(["neighbor", "central"]),
        "presmooth": st.sampled_from([0, 0.8]),
        "color": st.sampled_from(["independent", "coupled"]),
    }
)
IMAGES = st.builds(
    random, st.tuples(st.integers(1, 30), st.integers(1, 40), st.just(2)), seed=st.integers(0, 99)
)


@given(image=IMAGES, options=OPTIONS)
def test_properties(backend, image, options):
    def run(values):
        return diffuse(values, backend=backend, **options)

    original, result = image.copy(), run(image)
    assert_array_equal(image, original)
    assert_array_equal(run(np.full_like(image, 77.7)), np.float32(77.7))
    assert_allclose(result.mean((0, 1), float), image.mean((0, 1), float), atol=1e-3)
    assert image.min() - 1e-3 <= result.min() <= result.max() <= image.max() + 1e-3
    for turn in (np.flipud, np.fliplr, lambda values: values.swapaxes(0, 1)):
        assert_allclose(run(turn(image)), turn(result), atol=5e-3)


def test_nan_exchanges_nothing(backend):
    image = random((8, 9, 1), np.float64)
    image[3, 4] = image[0, 0] = np.nan
    options = {"kappa": 80, "dt": 0.25, "iterations": 12, "conductance": "rational"}
    assert_allclose(diffuse(image, backend=backend, **options), naive.diffuse(image, **options))


@pytest.mark.parametrize("shape", [(20, 30, 3), (6, 7, 8, 3)])
def test_one_nan_in_one_nan_out(backend, shape):
    image = random(shape)
    image.flat[400] = np.nan
    result = diffuse(
        image, scheme="central", presmooth=1, color="coupled", iterations=3, backend=backend
    )
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert_allclose(np.nansum(result, dtype=float), np.nansum(image, dtype=float), rtol=1e-6)


def test_estimated_kappa_denoises_alike_in_any_units(backend):
    clean = photo()
    image = noisy(clean, 15).round().clip(0, 255)
    result = diffuse(image.astype("f4"), backend=backend)
    best = max(psnr(clean, diffuse(image, kappa=kappa)) for kappa in range(10, 50, 2))
    assert psnr(clean, result) > best - 0.3
    assert_allclose(diffuse(image.astype("f4") / 255, backend=backend) * 255, result, atol=0.05)
    assert_allclose(diffuse(image.astype("u2") * 257, backend=backend) / 257, result, atol=0.05)


@pytest.mark.parametrize(
    "image",
    [
        np.full((40, 40), 9, "u1"),
        np.kron(np.uint8([[0, 200], [90, 255]]), np.ones((25, 25), "u1")),
        np.add.outer(np.arange(64), np.arange(64)).astype("u1"),
        np.add.outer(np.arange(64), np.arange(64)) * 1.7,
        ndimage.gaussian_filter(np.pad(np.full((20, 20), 200.0), 30), 3),
    ],
    ids=["flat", "blocks", "ramp", "float ramp", "blob"],
)
def test_a_noise_free_image_is_unharmed(image):
    assert_allclose(diffuse(image), image, rtol=0, atol=0.01)


def test_evolve_gives_what_diffuse_would(backend):
    image, options = random((20, 30), np.uint8), {"kappa": 40, "backend": backend}
    snapshots = dict(gpudiff.evolve(image, [0, 3, 11], **options))
    assert list(snapshots) == [0, 3, 11]
    for step, snapshot in snapshots.items():
        assert_array_equal(snapshot, diffuse(image, iterations=step, **options), strict=True)
    with pytest.raises(ValueError, match="from 5 up, but got 2"):
        list(gpudiff.evolve(image, [5, 2], **options))


def test_opponent_beats_independent():
    clean = np.vstack([load(path)[200:296, 200:296] for path in data("kodak24/*.png")])
    image = noisy(clean).astype("f4")

    def best(color):
        found = (
            gpudiff.tune(image, clean, color=color, presmooth=p, conductance="rational")
            for p in (0, 0.6)
        )
        return min(tuning.mse for tuning in found)

    assert 10 * np.log10(best("independent") / best("opponent")) >= 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.26}, "limit is 0.25 in 2-D"),
        ({"dt": 0.1, "spacing": (0.5, 0.5)}, "limit is 0.0625"),
        ({"kappa": 0}, "kappa must be a number above 0, but got 0"),
        ({"kappa": float("nan")}, "kappa must be"),
        ({"kappa": "30"}, "kappa must be"),
        ({"iterations": 2.5}, "whole number"),
        ({"conductance": "exp"}, "one of exponential, rational.*'exp'"),
        ({"backend": "gpu"}, "one of auto, cuda, native, numpy"),
        ({"spacing": (1, 1, 1)}, "each of the 2 spatial axes"),
        ({"color": "opponent"}, "needs 3 channels"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        diffuse(random((8, 8, 2)), **options)


def test_the_usual_2d_step_is_refused_in_3d():
    with pytest.raises(ValueError, match=r"limit is 0\.166667 in 3-D"):
        diffuse(random((8, 8, 8)), dt=0.25)


@pytest.mark.parametrize("conductance", ["exponential", "rational"])
@pytest.mark.parametrize("outlier", [1e10, 1e15, -3e38])
@pytest.mark.parametrize("color", ["independent", "coupled"])
def test_a_huge_value_is_an_edge_like_any_other(backend, conductance, outlier, color):
    image = random((20, 40, 3))
    image[9, 17, 1] = outlier
    options = {"kappa": 30, "iterations": 3, "conductance": conductance, "color": color}
    expected = gpudiff.diffuse(image.astype(float), backend="numpy", **options)
    assert_allclose(gpudiff.diffuse(image, backend=backend, **options), expected, 1e-6, 0.01)


def test_a_kappa_far_above_the_range_gets_a_warning(recwarn):
    image = np.random.default_rng(0).random((32, 32))
    gpudiff.diffuse(image, kappa=0.5)
    assert not recwarn
    with pytest.warns(UserWarning, match="only blurs"):
        gpudiff.diffuse(image, kappa=30)
