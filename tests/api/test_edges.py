import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage.filters import threshold_otsu

import gpudiff
from gpudiff.api.edges import otsu
from tests.support import noisy, photo

RADIUS = np.hypot(*(np.indices((96, 96)) - 47.5))
DISC = 80.0 + 90 * (RADIUS < 30)


def test_a_noisy_disc_gives_one_thin_closed_ring(backend):
    found = gpudiff.edges(noisy(DISC, 20).astype("f4"), backend=backend)
    assert found.dtype == bool
    assert np.abs(RADIUS[found] - 30).max() < 2
    assert ndimage.label(found, np.ones((3, 3)))[1] == 1
    assert ndimage.label(~found)[1] == 2
    assert not ndimage.binary_erosion(found, np.ones((2, 2))).any()


def test_an_edge_of_colour_alone_is_found():
    image = np.where((RADIUS < 30)[..., None], [160, 100, 130], [100, 160, 130])
    found = gpudiff.edges(noisy(image, 10))
    assert found.shape == RADIUS.shape
    assert found.sum() > 150
    assert np.abs(RADIUS[found] - 30).max() < 2


def test_flat_images_noise_and_holes_have_no_edges():
    holed = np.where(RADIUS < 20, np.nan, 7.0)
    for image in (np.full((40, 40), 7), noisy(np.zeros((200, 200))), holed):
        assert not gpudiff.edges(image).any()


def test_given_thresholds_are_in_the_units_of_the_strength():
    strongest = gpudiff.edge_strength(DISC).max()
    assert gpudiff.edges(DISC, high=0.9 * strongest).any()
    assert not gpudiff.edges(DISC, high=1.1 * strongest).any()
    ramp = np.add.outer(3.0 * np.arange(60), 4.0 * np.arange(60))
    assert gpudiff.edge_strength(ramp, iterations=0)[30, 30] == pytest.approx(5, rel=1e-3)
    with pytest.raises(ValueError, match="low must be at most high"):
        gpudiff.edges(DISC, low=2, high=1)


def test_segmentation():
    assert (gpudiff.segment(noisy(DISC)) != (RADIUS < 30)).mean() < 0.005
    assert_array_equal(gpudiff.segment(photo(), threshold=99, iterations=0), photo() > 99)
    values = noisy(photo(side=300), 3)
    assert otsu(values) == pytest.approx(threshold_otsu(values), abs=1.1)
