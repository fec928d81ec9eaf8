"""`batch_axis` equals a loop over the items."""

from functools import partial

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff import filters
from tests.support import noisy, photo

OPERATIONS = {
    "denoise": partial(gpudiff.denoise, fast=True),
    "diffuse": gpudiff.diffuse,
    "diffuse with kappa": partial(gpudiff.diffuse, kappa=30),
    "coupled": partial(gpudiff.diffuse, kappa=30, color="coupled", iterations=3),
    **{name: getattr(filters, name) for name in filters.__all__},
}
ITEMS = np.stack([noisy(photo(colour=True, side=32), 4 + 9 * n, n) for n in range(3)]).astype("f4")


@pytest.mark.parametrize("name", OPERATIONS)
def test_items_are_kept_apart(name):
    operation, tensor = OPERATIONS[name], ITEMS.transpose(0, 3, 1, 2)
    expected = np.stack([operation(item) for item in ITEMS])
    assert_allclose(operation(ITEMS, batch_axis=0), expected, atol=1e-4)
    assert_allclose(
        operation(tensor, batch_axis=0, channel_axis=1), expected.transpose(0, 3, 1, 2), atol=1e-4
    )
    lazy = dask.array.from_array(ITEMS, (2, 32, 32, 1))
    assert_allclose(operation(lazy, batch_axis=0).compute(), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["denoise", "diffuse with kappa", "median"])
def test_the_axis_may_come_last_on_any_backend(backend, name):
    frames = np.moveaxis(np.tile(ITEMS[..., 0], (3, 1, 1)), 0, 2)
    expected = np.dstack([OPERATIONS[name](frames[..., n]) for n in range(9)])
    assert_allclose(OPERATIONS[name](frames, batch_axis=-1, backend=backend), expected, atol=0.01)


def test_a_batch_on_the_gpu_stays_there(cupy):
    result = gpudiff.diffuse(cupy.asarray(ITEMS), batch_axis=0, backend="cuda")
    assert_allclose(result.get(), gpudiff.diffuse(ITEMS, batch_axis=0), atol=0.01)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"batch_axis": 4}, "batch_axis must be None or an axis"),
        ({"batch_axis": 0, "channel_axis": 0}, "both axis 0"),
    ],
)
def test_bad_axes_are_explained(axes, message):
    with pytest.raises(ValueError, match=message):
        gpudiff.denoise(ITEMS, **axes)
