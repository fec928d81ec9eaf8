"""The order in which a CPU runs the stages, and the memory that they share, change no result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpudiff import denoise
from gpudiff.operations.trained import scheduling, stages
from tests.support import noisy, photo


@pytest.mark.parametrize("tile_side", [1280, 64])
@pytest.mark.parametrize("slab", [1, 2500])
def test_a_volume_is_the_same_in_slabs_of_any_depth(native, monkeypatch, slab, tile_side):
    volume = noisy(np.stack([photo(side=40)] * 23)).astype("f4")
    expected = denoise(volume, sigma=20, backend="numpy")
    monkeypatch.setattr(stages, "_SLAB", slab)
    monkeypatch.setattr(scheduling, "_NATIVE_SIDE", tile_side)
    assert_allclose(denoise(volume, sigma=20, backend=native), expected, atol=0.01)


@pytest.mark.parametrize("width", [24, 40, 48, 56, 96, 104, 192])
@pytest.mark.parametrize("colour", [False, True])
def test_a_row_may_end_with_a_run_of_cells_or_within_one(native, width, colour):
    """A run is 24, 48 or 96 pixels, and hands its last sums on to the next."""
    image = noisy(photo(side=192, colour=colour)[:24, :width]).astype("f4")
    expected = denoise(image, sigma=20, fast=True, backend="numpy")
    assert_allclose(denoise(image, sigma=20, fast=True, backend=native), expected, atol=0.01)
