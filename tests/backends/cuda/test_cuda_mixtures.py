"""Random mixtures of calls, on several threads, streams and devices, with allocations that fail."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpudiff
from gpudiff.backends import cuda, selection
from tests.support import noisy, photo

fast = partial(gpudiff.denoise, fast=True)
CALLS = {
    "white noise": (partial(fast, sigma=20), "YX"),
    "other noise": (partial(fast, sigma=9), "YX"),
    "estimated": (partial(fast, assume_noisy=True), "YX"),
    "colour": (partial(fast, sigma=20, color="rgb"), "YXC"),
    "batch": (partial(fast, sigma=20), "NYX"),
    "series": (partial(fast, sigma=20), "TYX"),
    "diffuse": (partial(gpudiff.diffuse, kappa=30, iterations=3), "YX"),
    "median": (gpudiff.filters.median, "YX"),
}


def image_for(name, shape, seed, hole):
    axes = CALLS[name][1]
    scene = photo(colour="C" in axes)[: shape[0], : shape[1]]
    image = noisy(scene if axes[0] == "Y" else np.stack([scene] * 2), 20, seed).astype("f4")
    image.flat[99] += np.nan if hole else 0
    return image


@cache
def expected(name, *scene):
    function, axes = CALLS[name]
    return function(image_for(name, *scene), axes=axes, backend="numpy")


def failing(cupy, pool, rng, share):
    def allocate(size):
        if rng.random() < share:
            raise cupy.cuda.memory.OutOfMemoryError(size, 0, 0)
        return pool.malloc(size)

    return cupy.cuda.using_allocator(allocate)


def one_call(cupy, pool, streams, seed):
    """Whether it gave a result. It may run out of memory only if an allocation failed."""
    rng = np.random.default_rng(seed)
    name, device = rng.choice([*CALLS]), int(rng.integers(len(streams)))
    scene = [(32, 40), (40, 32)][rng.integers(2)], int(rng.integers(3)), rng.random() < 0.2
    (function, axes), image = CALLS[name], image_for(name, *scene)
    on_host, share = rng.random() < 0.5, rng.choice([0, 0, 0.01])
    cuda.preferred.set(device)
    meeting = selection.load("cuda", device).meeting
    with cupy.cuda.Device(device), streams[device][rng.integers(3)] or nullcontext():
        source = image if on_host else cupy.asarray(image)
        meeting.announce(on_host)
        try:
            with failing(cupy, pool, rng, share):
                result = function(source, axes=axes, backend="cuda")
        except MemoryError:
            assert share, name
            return False
        finally:
            meeting.announce(False)
        result = result if on_host else result.get(cupy.cuda.get_current_stream())
    assert_allclose(result, expected(name, *scene), atol=0.05, err_msg=f"{name}, seed {seed}")
    return True


@pytest.mark.parametrize("seed", [0, 1])
def test_each_call_gives_numpys_result_or_a_memory_error(cupy, gpu, seed):
    streams = []
    for device in range(min(cupy.cuda.runtime.getDeviceCount(), 2)):
        with cupy.cuda.Device(device):
            streams.append([None, *(cupy.cuda.Stream(non_blocking=True) for _ in range(2))])
    with gpu.pooled() as pool, ThreadPoolExecutor(4) as threads:
        seeds = range(1000 * seed, 1000 * seed + 48)
        done = list(threads.map(partial(one_call, cupy, pool, streams), seeds, timeout=600))
    assert sum(done) >= 36
