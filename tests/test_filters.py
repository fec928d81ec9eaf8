from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gpudiff import filters
from tests import naive
from tests.support import random


@pytest.mark.parametrize("mode", ["reflect", "nearest", "constant"])
@pytest.mark.parametrize("size", [1, 3, 5, 7, 9])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
def test_median_matches_scipy(backend, mode, size, dtype):
    image = (random((11, 70)) - 100 * (dtype != "u1")).astype(dtype)
    expected = ndimage.median_filter(image, size, mode=mode)
    assert_array_equal(
        filters.median(image, size, mode=mode, backend=backend), expected, strict=True
    )


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (1, 90), (90, 1), (431, 517)])
def test_median_on_any_shape(native, size, dtype, shape):
    image = random(shape, dtype)
    expected = ndimage.median_filter(image, size, mode="nearest")
    for backend in ("numpy", native):
        assert_array_equal(filters.median(image, size, mode="nearest", backend=backend), expected)


@pytest.mark.parametrize(("size", "mode"), [(5, "reflect"), (5, "constant"), (9, "nearest")])
@pytest.mark.parametrize(
    ("name", "options"),
    [("trimmed_mean", {"alpha": a}) for a in (0, 0.25, 0.5)]
    + [("sigma", {"sigma": 10}), ("snn_mean", {})],
)
def test_means_follow_their_formulas(backend, size, mode, name, options):
    image = (random((10, 19)) // 10 * 10).astype("f4")  # Many ties, and values exactly at a bound.
    expected = ndimage.generic_filter(
        image, partial(getattr(naive, name), **options), size, mode=mode
    )
    result = getattr(filters, name)(image, size, mode=mode, backend=backend, **options)
    assert_allclose(result, expected, atol=1e-3)


def test_passes_keep_floats_between_them(backend):
    image = random((12, 15), np.uint8)
    exact = image.astype(float)
    for _ in range(3):
        exact = ndimage.uniform_filter(exact, 5)
    result = filters.trimmed_mean(image, alpha=0, iterations=3, backend=backend)
    assert_allclose(result, exact, rtol=0, atol=0.501)


def test_channels_and_slices_are_filtered_apart(backend):
    image = random((6, 9, 10, 3))
    assert_array_equal(
        filters.median(image, backend=backend), ndimage.median_filter(image, (1, 5, 5, 1))
    )


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="odd whole number from 1 to 1001, but got 4"):
        filters.median(random((9, 9)), 4)
    with pytest.raises(ValueError, match=r"from 0 to 0\.5, but got 0\.6"):
        filters.trimmed_mean(random((9, 9)), alpha=0.6)
    with pytest.raises(ValueError, match="must be finite"):
        filters.median(np.full((9, 9), np.inf))
