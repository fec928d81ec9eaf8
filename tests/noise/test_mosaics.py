import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpudiff import denoise
from gpudiff.arrays.image import Image
from gpudiff.noise import mosaics
from gpudiff.noise.patterns import BAYER, QUAD_BAYER, X_TRANS
from gpudiff.operations.trained.mosaic import colours_at
from tests.support import error, noisy, photo, record_of

PATTERNS = pytest.mark.parametrize(
    "pattern", [BAYER, QUAD_BAYER, X_TRANS], ids=["Bayer", "quad", "X-Trans"]
)


def under(pattern, side=192, shift=(1, 2)):
    colours = colours_at(pattern, *(np.arange(side) + by for by in shift))
    scene = photo(colour=True, side=side) * [0.4, 1, 0.7]
    return np.take_along_axis(scene, colours[..., None], 2)[..., 0], colours


@PATTERNS
@pytest.mark.parametrize("shift", [(0, 0), (1, 0), (3, 5)])
def test_the_greens_are_found(pattern, shift):
    clean, colours = under(pattern, shift=shift)
    found = mosaics.find_pattern(Image(noisy(clean, 8), None))
    assert_array_equal(colours_at(found, np.arange(192), np.arange(192)) == 1, colours == 1)


def test_four_unequal_filters_are_no_colour_pattern():
    polarised = photo(side=192) * np.tile([[1, 0.8], [0.5, 0.7]], (96, 96))
    assert not mosaics.find_pattern(Image(noisy(polarised, 5), None))
    assert not mosaics.find_pattern(Image(noisy(photo(side=192), 5), None))


def test_the_colours_help_each_other():
    clean, _ = under(BAYER)
    image = noisy(clean, 8)
    apart = np.empty_like(image)
    for y, x in np.ndindex(2, 2):
        apart[y::2, x::2] = denoise(image[y::2, x::2], sigma=8)
    assert error(denoise(image), clean) < 0.93 * error(apart, clean)


@PATTERNS
def test_backends_agree_around_missing_pixels(backend, pattern):
    clean, _ = under(pattern, 61)
    image = noisy(clean, 8)
    image[20:26, 30:34] = np.nan
    result = denoise(image, backend=backend)
    assert record_of(image)["mosaic"]
    assert_array_equal(np.isnan(result), np.isnan(image))
    assert error(result, clean, ~np.isnan(image)) < 0.7 * 8
    assert_allclose(result, denoise(image, backend="numpy"), atol=0.01)


def test_chunks_keep_the_pattern():
    image = noisy(np.tile(under(X_TRANS, 96)[0], (1, 4)), 8)
    lazy = denoise(dask.array.from_array(image, (96, 200)))
    assert_allclose(lazy.compute(), denoise(image), atol=1e-3)
