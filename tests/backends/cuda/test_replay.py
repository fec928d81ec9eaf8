"""Launches that are made again suit their call, and their memory fails as any other does."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff.backends import selection
from gpudiff.models.model import shipped
from gpudiff.operations import execute
from gpudiff.operations.trained.plan import model_test
from tests.cuda_double import pooled
from tests.support import noisy, photo, random

denoise = partial(gpudiff.denoise, sigma=15, fast=True, backend="cuda")
IMAGE = noisy(photo(side=48), 15).astype("f4")


def test_two_tiles_with_the_same_halo_keep_their_own_pixels(cupy, gpu, monkeypatch):
    """One allocation fails, so the image is halved. Each half has the whole image as its halo."""
    image = noisy(photo(side=96), 15).astype("f4")
    on_device, empty, failures = cupy.asarray(image), cupy.empty, [MemoryError()]

    def one_fails(*arguments, **options):
        if failures and gpu.log and gpu.log[-1][-1] == "normalise":
            raise failures.pop()
        return empty(*arguments, **options)

    monkeypatch.setattr(cupy, "empty", one_fails)
    assert_allclose(denoise(on_device).get(), denoise(image, backend="numpy"), atol=0.02)
    assert [entry[-1] for entry in gpu.log].count("finish") == 2


@pytest.mark.parametrize("on_host", [False, True])
def test_a_full_device_gives_a_memory_error(cupy, gpu, on_host):
    image = IMAGE if on_host else cupy.asarray(IMAGE)
    gpu.leave_free(50_000)
    with gpu.pooled(), pytest.raises(MemoryError, match="memory"):
        denoise(image)


def test_memory_that_lies_idle_in_the_pool_is_used(cupy, gpu):
    image = cupy.asarray(IMAGE)
    gpu.leave_free(20_050_000)
    with gpu.pooled() as pool:
        assert [cupy.empty(2_000_000, "u1") for _ in range(10)]
        assert pool.free_bytes() >= 20_000_000
        assert_allclose(denoise(image).get(), denoise(IMAGE, backend="numpy"), atol=0.02)


def test_images_of_varied_sizes_allocate_from_the_pool(cupy, double):
    images = [cupy.asarray(IMAGE[:16, : 8 * n].copy()) for n in range(1, 6)]
    with pooled():
        list(map(denoise, 2 * images))
        before = double.mallocs
        list(map(denoise, images))
    assert double.mallocs - before < 5 * len(images)


def test_a_hole_is_filled_after_a_whole_image(cupy, gpu):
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


def copy(first, source, target):
    """A module's own function, as replay needs. It copies from a row onwards."""
    from gpudiff.backends.cuda.device import GPU

    calls.append(first)
    GPU.convert(*((source[:, first:], target[:, first:]) if first else (source, target)))


calls = []


@pytest.fixture
def copied(cupy, fresh):
    from gpudiff.backends.cuda import replay
    from gpudiff.backends.cuda.device import GPU

    def run(source, first=0, *, release=True):
        recording = replay.launched(copy, (first,), (source, target := cupy.zeros(source.shape)))
        if release:
            recording.release()
        assert_array_equal(
            target.get()[:, first:],
            GPU.download(GPU.convert(source, cupy.zeros(source.shape)))[:, first:],
        )

    calls.clear()
    return run


def test_a_recording_serves_arrays_of_its_own_layout_only(cupy, copied):
    sources = [cupy.asarray(random((1, 4, 4), seed=n)) for n in range(2)]
    for source in (*sources, sources[0].transpose(0, 2, 1), sources[0].view(np.int32)):
        copied(source)
    assert len(calls) == 3


def test_a_recording_serves_one_call_at_a_time(cupy, copied):
    for release in True, False, True:
        copied(cupy.asarray(random((1, 4, 4))), release=release)
    assert len(calls) == 2


def test_launches_on_views_of_the_calls_arrays_are_not_replayed(cupy, copied):
    for seed in range(2):
        copied(cupy.asarray(random((1, 4, 4), seed=seed)), first=1)
    assert calls == [1, 1]
