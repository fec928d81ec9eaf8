"""The rules that every operation follows, whatever the array."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff import diffuse
from tests.support import missing, noisy, photo, random

OPERATIONS = {
    "diffuse": partial(diffuse, iterations=5),
    "denoise": gpudiff.denoise,
    "median": partial(gpudiff.filters.median, iterations=2),
    "sigma": gpudiff.filters.sigma,
}
each_operation = pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", ">u2", "i2", "u4", "i4", "i8", "u8", "f2", ">f4"]
)
def test_types_are_kept_and_integers_rounded_once(backend, dtype):
    image = (random((9, 14)) / 2).astype(dtype)
    image.flags.writeable = False
    result, exact = (diffuse(x, kappa=30, backend=backend) for x in (image, image.astype(float)))
    assert result.dtype == image.dtype
    assert_allclose(result, exact, rtol=0, atol=0.501 if image.dtype.kind != "f" else 0.04)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "u4", "i8", "u8"])
def test_the_ends_of_a_type_do_not_wrap(backend, dtype):
    limits = np.iinfo(dtype)
    image = np.array([[limits.min] * 4 + [limits.max] * 4] * 3, dtype)
    assert_array_equal(diffuse(image, kappa=1, backend=backend), image)


def test_wide_integers_keep_their_precision(backend):
    small = random((9, 14), np.int32)
    assert_array_equal(
        diffuse(small + 2**30, kappa=30, backend=backend) - 2**30,
        diffuse(small, kappa=30, backend=backend),
    )


def test_unaligned_and_broadcast_arrays(backend):
    image = random((6, 7))
    unaligned = np.frombuffer(b"x" + image.tobytes(), "f4", offset=1).reshape(6, 7)
    run = partial(diffuse, kappa=30, backend=backend)
    assert_array_equal(run(unaligned), run(image))
    assert_array_equal(run(np.broadcast_to(image[0], (6, 7))), run(np.tile(image[0], (6, 1))))


@each_operation
@pytest.mark.parametrize("axis", [0, 1])
def test_channels_may_be_on_any_axis(backend, operation, axis):
    image = noisy(photo(colour=True, side=32)).astype("f4")
    result = operation(np.moveaxis(image, 2, axis).copy(), channel_axis=axis, backend=backend)
    assert_array_equal(np.moveaxis(result, axis, 2), operation(image, backend=backend))


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((0, 5)), "empty"),
        (np.zeros((4, 4), "M8[s]"), "datetime64"),
        (np.zeros((4, 4), bool), "but got bool"),
        (np.zeros(()), "2 or 3 spatial axes"),
        (np.zeros((3, 9, 9)), "ambiguous. Pass channel_axis"),
        ("noisy.png", "Read the file first"),
    ],
)
@each_operation
def test_bad_images_are_explained(operation, image, message):
    with pytest.raises(ValueError, match=message):
        operation(image)


@pytest.mark.parametrize("at", [(0, 0, 0), (17, 20, 1), (39, 36, 2)])
@each_operation
def test_infinity_is_refused(backend, operation, at):
    image = random((40, 37, 3))
    image[at] = -np.inf
    with pytest.raises(ValueError, match="infinity"):
        operation(image, backend=backend)


@pytest.mark.parametrize("operation", [diffuse, gpudiff.denoise])
def test_masked_values_are_kept_and_not_seen(backend, operation):
    image, mask = noisy(photo(side=48)).astype("i2"), random((48, 48)) < 3
    a, b = (np.ma.MaskedArray(np.where(mask, fill, image), mask) for fill in (-9999, 9999))
    first, second = operation(a, backend=backend), operation(b, backend=backend)
    assert_array_equal(first.mask, mask)
    assert_array_equal(first.data[mask], -9999)
    assert_array_equal(first.compressed(), second.compressed())
    assert first.compressed().std() < a.compressed().std()


@each_operation
def test_torch_tensors_come_back_as_tensors(operation):
    try:
        import torch
    except ImportError:
        missing("torch")
    image = noisy(photo(side=48)).astype("f4")
    result = operation(torch.tensor(image, requires_grad=True))
    assert isinstance(result, torch.Tensor)
    assert_array_equal(result.numpy(), operation(image))
    assert operation(torch.tensor(image).bfloat16()).dtype == torch.bfloat16


@each_operation
@pytest.mark.parametrize("chunks", [(130, 111, 1), (3, 300, 3), ((1, 250, 49), (299, 1), (2, 1))])
def test_dask_equals_memory_whatever_the_chunks(operation, chunks):
    image = noisy(np.tile(photo(colour=True, side=150), (2, 2, 1))).astype("f4")
    if operation in (OPERATIONS["diffuse"], gpudiff.denoise):
        image[120:140, 100:130] = np.nan
    lazy = da.from_array(image, chunks)
    result = operation(lazy)
    assert result.chunks == lazy.chunks
    assert_allclose(result.compute(), operation(image), rtol=0, atol=1e-4)


@each_operation
def test_dask_volumes(operation):
    volume = noisy(np.stack([photo(side=40)] * 30)).astype("i2")
    assert_array_equal(
        operation(da.from_array(volume, 16)).compute(), operation(volume), strict=True
    )


def test_dask_computes_nothing_until_asked():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        result = diffuse(da.zeros((10_000, 10_000, 10_000), chunks=2000), kappa=1)
    assert isinstance(result, da.Array)
