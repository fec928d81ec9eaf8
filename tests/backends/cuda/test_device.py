"""Launches fit the device, and memory stays within it."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
from gpudiff.backends import progress, selection
from gpudiff.backends import threads as threads_module
from gpudiff.models.model import shipped
from gpudiff.operations.trained import scheduling, stages
from gpudiff.operations.trained.plan import model_test
from tests.cuda_double import pooled
from tests.support import load, noisy, photo, random, save, to_bytes


def logged(gpu, what):
    return [entry[-1] for entry in gpu.log if entry[0] == what]


@pytest.fixture
def device(cupy):
    from gpudiff.backends.cuda import device

    return device


def test_small_images_share_launches_and_keep_their_own_noise(cupy, gpu):
    images = np.stack([noisy(photo(side=40), 4 + 6 * n, n) for n in range(5)]).astype("f4")
    run = partial(gpudiff.denoise, batch_axis=0, fast=True, assume_noisy=True)
    run(cupy.asarray(images[:1]), backend="cuda")
    alone = len(logged(gpu, "launch"))
    result = run(cupy.asarray(images), backend="cuda").get()
    assert len(logged(gpu, "launch")) - alone <= 2 * alone
    expected = [run(image[None], backend="numpy")[0] for image in images]
    assert_allclose(result, expected, atol=0.02)
    assert_allclose(run(images, backend="cuda"), expected, atol=0.02)


@pytest.mark.parametrize("processors", [1, 40, 108, 170])
def test_a_stage_has_a_block_for_each_multiprocessor(device, gpu, monkeypatch, processors):
    calls = []
    monkeypatch.setattr(device.GPU, "multiprocessors", lambda: processors)
    monkeypatch.setattr(device.GPU, "launch_blocks", lambda *arguments: calls.append(arguments[:2]))
    monkeypatch.setattr("gpudiff.arrays.running.validate", lambda *_: None)  # No kernel runs.
    gpudiff.denoise(random((512, 512)), sigma=9, backend="cuda")
    blocks = [count for name, count in calls if name.startswith("stage")]
    assert min(processors, 128) <= max(blocks) <= 9 * processors


def test_tall_blocks_give_the_same_result(device, gpu, monkeypatch):
    """Blocks are at their tallest only where each multiprocessor has several."""
    test = model_test(shipped("grey-fast"), (200, 60))
    rows, cut = [], stages.stage_blocks
    monkeypatch.setattr(
        stages, "stage_blocks", lambda cells, _: rows.append(cut(cells, 0)[1]) or cut(cells, 0)
    )
    assert test.mismatch(selection.load("cuda")) is None
    assert max(rows) > 48


def test_a_volume_in_tiles_along_z(gpu, monkeypatch):
    volume = noisy(np.zeros((26, 8, 8)) + 9 * np.arange(26)[:, None, None]).astype("f4")
    monkeypatch.setattr(scheduling, "tile_sides", lambda *_: [13, 8, 8])
    run = partial(gpudiff.denoise, volume, sigma=25, channel_axis=None)
    assert_allclose(run(backend="cuda"), run(backend="numpy"), atol=0.01)
    assert len(logged(gpu, "download")) == 2


def test_weights_are_up_before_another_stream_may_use_them(cupy, device, double, monkeypatch):
    monkeypatch.setattr(device, "_constants", {})
    with cupy.cuda.Stream(non_blocking=True):
        weights = device.GPU.constant("weights", lambda: random((99, 9)))
    with cupy.cuda.Stream(non_blocking=True):
        assert np.isfinite(device.GPU.download(weights)).all()


def test_the_pool_stays_within_a_small_device(cupy, double, monkeypatch):
    images = [random((side, 340 - side), seed=side) for side in range(40, 300, 23)]
    run = partial(gpudiff.diffuse, kappa=30, iterations=2, presmooth=0.5)
    for name, value in {"spills": True, "capacity": double.used() + 900_000, "peak": 0}.items():
        monkeypatch.setattr(double, name, value)
    with pooled() as pool, ThreadPoolExecutor(4) as threads:
        results = list(threads.map(partial(run, backend="cuda"), images))
        assert 0 < double.peak <= double.capacity
        assert pool.free_bytes() <= 900_000 // 4
    for image, result in zip(images, results, strict=True):
        assert_allclose(result, run(image), atol=0.01)


def test_a_long_window_filter_takes_several_launches_and_can_stop(device, gpu, monkeypatch):
    run = partial(gpudiff.filters.median, random((40, 64)), size=9)
    monkeypatch.setattr(device, "_READS_A_LAUNCH", 100_000)
    assert_array_equal(run(backend="cuda"), run())
    assert sum(name.startswith("filter") for name in logged(gpu, "launch")) > 3
    gpu.log.clear()
    team, wait = threads_module.Team(), device.wait
    monkeypatch.setattr(device, "wait", lambda: (team.stop(), wait()))
    with team.member(), progress.listening(None), pytest.raises(KeyboardInterrupt):
        run(backend="cuda")
    assert sum(name.startswith("filter") for name in logged(gpu, "launch")) == 1


def test_a_window_too_large_for_any_launch_runs_on_the_cpu(cupy, gpu):
    image = random((3, 4))
    result = gpudiff.filters.median(cupy.asarray(image), size=201, backend="cuda")
    assert_array_equal(result.get(), gpudiff.filters.median(image, size=201))
    assert not any(name.startswith("filter") for name in logged(gpu, "launch"))


def test_a_5_by_5_median_of_doubles_is_unrolled(gpu):
    gpudiff.filters.median(random((9, 9), np.float64), size=5, backend="cuda")
    assert "filter<double, 0, 5>" in logged(gpu, "launch")


@pytest.fixture
def small_files(tmp_path, gpu, monkeypatch):
    monkeypatch.setattr(selection, "gpus_in_use", lambda _: 1)
    for n in range(12):
        save(tmp_path / f"in/{n}.npy", to_bytes(noisy(photo(side=40), 15 + n, n)))
    return partial(gpudiff.batch.run, tmp_path / "in", fast=True, assume_noisy=True)


def test_separate_files_share_launches_and_keep_their_own_results(small_files, gpu, tmp_path):
    (tmp_path / "in/5.npy").write_bytes(b"\x93NUMPY damaged")
    summary = small_files(tmp_path / "out", backend="cuda")
    assert [file.input for file in summary.files if file.error] == ["5.npy"]
    assert logged(gpu, "launch").count("finish") <= 4
    small_files(tmp_path / "expected", backend="numpy")
    for path in (tmp_path / "expected").glob("*.npy"):
        assert_allclose(load(tmp_path / "out" / path.name) * 1.0, load(path), atol=1)


def test_when_shared_launches_fail_each_file_runs_alone(small_files, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduling, "_together_on_cuda", None)
    assert small_files(tmp_path / "out", backend="cuda").count("done") == 12


def test_replayed_launches_take_each_calls_own_picture_and_noise(cupy, gpu):
    for seed, sigma in enumerate([8, 30, 8]):
        image = noisy(photo(side=48), sigma, seed).astype("f4")
        on_device = cupy.asarray(image)
        gpu.log.clear()
        result = gpudiff.denoise(on_device, fast=True, backend="cuda")
        waits = len(logged(gpu, "synchronise"))
        assert_allclose(result.get(), gpudiff.denoise(image, fast=True, backend="numpy"), atol=0.02)
    assert waits == 3  # for the estimate, the search for NaN, and the validation


def test_a_batch_hardly_allocates_after_its_first_file(double, tmp_path, monkeypatch):
    """Its files are too large to stay in the pool after a single call."""
    monkeypatch.setattr(selection, "gpus_in_use", lambda _: 1)
    monkeypatch.setattr("gpudiff.backends.cuda.memory._KEPT", 0)
    monkeypatch.setattr("gpudiff.backends.cuda.replay._LARGEST_KEPT", 0)
    for n in range(4):
        save(tmp_path / f"in/{n}.npy", to_bytes(noisy(photo(side=40), seed=n)))
    counts, options = [], {"sigma": 25, "fast": True, "workers": 1, "backend": "cuda"}
    with pooled() as pool:
        note = {"progress": lambda *_: counts.append(double.mallocs)}
        gpudiff.batch.run(tmp_path / "in", tmp_path / "out", **options, **note)
        assert pool.total_bytes() == 0
    assert counts[-1] - counts[0] <= 2
