"""A window filter takes missing pixels in an array, as it does in a file."""

import dask.array
import numpy as np
from numpy.testing import assert_array_equal
from scipy import ndimage

from gpudiff.filters import median
from tests.support import cli, random

IMAGE = random((30, 40), np.uint8).astype("f4")
IMAGE[:, 25:] = np.nan


def test_a_window_sees_the_nearest_value_in_place_of_a_hole(backend):
    filled = np.pad(IMAGE[:, :25], ((0, 0), (0, 15)), "edge")
    expected = np.where(np.isnan(IMAGE), np.nan, ndimage.median_filter(filled, 5))
    assert_array_equal(median(IMAGE, 5, backend=backend), expected)


def test_every_kind_of_array_and_a_file_agree(cupy, tmp_path):
    image = np.where(random(IMAGE.shape, seed=1) > 200, np.nan, IMAGE)
    expected = median(image, 5)
    assert_array_equal(median(cupy.asarray(image), 5, backend="cuda").get(), expected)
    assert_array_equal(median(dask.array.from_array(image, 9), 5), expected)
    masked = np.ma.MaskedArray(np.nan_to_num(image).astype("u1"), np.isnan(image))
    assert_array_equal(median(masked, 5).astype("f4").filled(np.nan), expected)
    np.save(tmp_path / "a.npy", image)
    cli("denoise", tmp_path / "a.npy", tmp_path / "b.npy", "--method", "median", "--size", 5)
    assert_array_equal(np.load(tmp_path / "b.npy"), expected)
