"""Launches that are made again suit their call, and their memory fails as any other does."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff.backends import selection
from gpudiff.models.model import shipped
from gpudiff.operations import execute
from gpudiff.operations.trained.plan import model_test
from tests.cuda_double import pooled
from tests.support import noisy, photo

denoise = partial(gpudiff.denoise, sigma=15, fast=True, backend="cuda")
IMAGE = noisy(photo(side=48), 15).astype("f4")


def test_two_tiles_with_the_same_halo_keep_their_own_pixels(cupy, double, monkeypatch):
    """One allocation fails, so the image is halved. Each half has the whole image as its halo."""
    image = noisy(photo(side=96), 15).astype("f4")
    on_device, empty, failures = cupy.asarray(image), cupy.empty, [MemoryError()]

    def one_fails(*arguments, **options):
        if failures and double.log[-1][-1] == "normalise":
            raise failures.pop()
        return empty(*arguments, **options)

    monkeypatch.setattr(cupy, "empty", one_fails)
    assert_allclose(denoise(on_device).get(), denoise(image, backend="numpy"), atol=0.02)
    assert [entry[-1] for entry in double.log].count("finish") == 2


@pytest.mark.parametrize("on_host", [False, True])
def test_a_full_device_gives_a_memory_error(cupy, double, monkeypatch, on_host):
    image = IMAGE if on_host else cupy.asarray(IMAGE)
    monkeypatch.setattr(double, "capacity", double.used() + 50_000)
    with pooled(), pytest.raises(MemoryError, match="memory"):
        denoise(image)


def test_memory_that_lies_idle_in_the_pool_is_used(cupy, double, monkeypatch):
    image = cupy.asarray(IMAGE)
    monkeypatch.setattr(double, "capacity", double.used() + 20_050_000)
    with pooled() as pool:
        assert [cupy.empty(2_000_000, "u1") for _ in range(10)]
        assert pool.free_bytes() >= 20_000_000
        assert_allclose(denoise(image).get(), denoise(IMAGE, backend="numpy"), atol=0.02)


@pytest.mark.xfail(strict=True, reason="Only four recordings are kept, each outside the pool.")
def test_images_of_varied_sizes_allocate_from_the_pool(cupy, double):
    images = [cupy.asarray(IMAGE[:16, : 8 * n].copy()) for n in range(1, 6)]
    with pooled():
        list(map(denoise, images))
        before = double.mallocs
        list(map(denoise, images))
    assert double.mallocs - before < 5 * len(images)


def test_a_hole_is_filled_after_a_whole_image(cupy, double):
    image = IMAGE.copy()
    denoise(cupy.asarray(image))
    image[20, 20] = np.nan
    assert_allclose(denoise(cupy.asarray(image)).get(), denoise(image, backend="numpy"), atol=0.02)


def test_two_streams_share_no_recording(cupy, double):
    """The emulated device raises if a stream uses memory on which another has work pending.

    `denoise` waits for its validation, which would hide that. So this runs the plan alone.
    """
    plan = model_test(shipped("grey-fast"), IMAGE.shape).plan
    streams, results = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)], []
    for stream in streams:
        with stream:
            results.append(cupy.empty((1, *IMAGE.shape), "f4"))
            execute(selection.load("cuda"), plan, cupy.asarray(IMAGE[None]), results[-1])
    assert_allclose(*(result.get(stream) for result, stream in zip(results, streams, strict=True)))
