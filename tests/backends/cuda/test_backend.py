"""What is special to the GPU. Its results are checked with the other backends'."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import gpudiff
import gpudiff.formats
from gpudiff.arrays.gpu import as_cupy
from gpudiff.backends import progress, selection
from gpudiff.backends import threads as threads_module
from gpudiff.backends.cuda import kernels
from gpudiff.backends.structs import Layout, Span
from gpudiff.batch import cluster
from gpudiff.methods.checkup import jobs
from gpudiff.models.model import shipped
from gpudiff.operations.diffusion import launch_fused, launch_stepwise
from gpudiff.operations.trained.plan import model_test
from tests.support import cli, load, noisy, photo, random, save

OPERATIONS = [gpudiff.diffuse, gpudiff.denoise, gpudiff.filters.median]


def logged(gpu, what):
    return [entry[1:] for entry in gpu.log if entry[0] == what]


@pytest.mark.parametrize("operation", OPERATIONS)
def test_cupy_arrays_in_and_out(cupy, operation):
    image = noisy(photo(colour=True, side=40)).astype("f4")
    result = operation(cupy.asarray(image)[::-1, 1:], backend="cuda")
    assert isinstance(result, cupy.ndarray)
    assert_allclose(result.get(), operation(image[::-1, 1:], backend="numpy"), atol=0.01)
    assert_allclose(
        operation(cupy.asarray(image), backend="numpy").get(), operation(image), atol=0.01
    )


def test_arrays_stay_on_their_device_and_stream(cupy, gpu, two_gpus):
    gpudiff.diffuse(random((4, 4)), backend="cuda")
    with cupy.cuda.Device(1), cupy.cuda.Stream(non_blocking=True) as stream:
        image = cupy.asarray(random((50, 60)))
        gpudiff.diffuse(image, kappa=30, backend="cuda")  # The first call runs the self-test.
        gpu.log.clear()
        with cupy.cuda.Device(0):
            result = gpudiff.diffuse(image, kappa=30, backend="cuda")
    assert result.device.id == 1
    assert {entry[:2] for entry in logged(gpu, "launch")} == {(1, stream.ptr)}
    assert [size for *_, size in logged(gpu, "download")] == [4]  # whether all is finite
    assert not logged(gpu, "upload")


def test_torch_tensors_stay_on_their_device_and_stream(cupy, gpu, monkeypatch):
    """A CPU build of torch cannot hold a CUDA tensor, so this stands in for the little we use."""
    stream = cupy.cuda.Stream(non_blocking=True)

    class Tensor:
        __module__, is_cuda, device = "torch", True, SimpleNamespace(index=0)

        def __init__(self, array):
            self.array, self.shape, self.dtype = array, array.shape, f"torch.{array.dtype}"
            self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__
            self.detach = self.to = self.resolve_neg = lambda *_: self

        def new_empty(self, shape, dtype):
            return Tensor(cupy.empty(shape, dtype.removeprefix("torch.")))

    streams = SimpleNamespace(
        device=nullcontext, current_stream=lambda: SimpleNamespace(cuda_stream=stream.ptr)
    )
    types = {name: f"torch.{name}" for name in ("float16", "bfloat16", "float32")}
    with stream:
        tensor = Tensor(cupy.asarray(random((30, 40))))
    gpu.log.clear()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "torch", SimpleNamespace(cuda=streams, **types))
        patch.delitem(
            sys.modules, "torch._dynamo", raising=False
        )  # Another test may have loaded it.
        result = gpudiff.diffuse(tensor, kappa=30, backend="cuda")
    assert {entry[1] for entry in logged(gpu, "launch")} == {stream.ptr}
    assert [size for *_, size in logged(gpu, "download")] == [4]
    assert_allclose(
        result.array.get(stream), gpudiff.diffuse(random((30, 40)), kappa=30), atol=0.01
    )


def test_integers_cross_the_bus_as_integers_and_channels_share_launches(gpu):
    image = random((40, 50, 3), np.uint8)
    gpudiff.diffuse(image, kappa=30, backend="cuda")
    assert [size for *_, size in logged(gpu, "upload") + logged(gpu, "download")] == [6000] * 2
    assert len(logged(gpu, "launch")) == 2


def test_traffic_and_fluxes_per_pixel_step(cupy, double):
    image = cupy.asarray(random((1024, 1024)))
    double.probe.counting = True
    gpudiff.diffuse(image, kappa=30, iterations=20, backend="cuda")
    traffic, fluxes = (
        double.probe.counts[name] / image.size / 20 for name in ("bytes", "exponentials")
    )
    print(f"{traffic:.2f} bytes and {fluxes:.2f} fluxes a pixel-step")
    assert 0.4 <= traffic <= 3  # Reading and writing the image once would be 0.4.
    assert 2 <= fluxes <= 3.5


def test_the_fused_kernel_equals_the_plain_one(cupy):
    from gpudiff.backends.cuda.device import GPU

    plan, image = jobs()["diffuse long"].plan, cupy.asarray(random((2, 141, 500)))
    fused, plain = cupy.empty_like(image), cupy.empty_like(image)
    launch_fused(GPU, plan, image, fused)
    launch_stepwise(GPU, plan, image, plain)
    assert_allclose(fused.get(), plain.get(), atol=1e-3)


@pytest.mark.parametrize(
    ("operation", "capacity"),
    [
        (partial(gpudiff.diffuse, kappa=30), 200_000),
        (gpudiff.filters.median, 200_000),
        (partial(gpudiff.denoise, fast=True), 4_000_000),
    ],
)
def test_an_image_too_large_for_the_device_goes_in_tiles(gpu, operation, capacity):
    image = noisy(photo(side=300)).astype("f4")[:150]
    expected = operation(image, backend="cuda")
    gpu.leave_free(capacity)
    gpu.log.clear()
    assert_array_equal(operation(image, backend="cuda"), expected)
    assert len(logged(gpu, "download")) > 1
    gpu.leave_free(100)
    with pytest.raises(MemoryError, match="use backend 'native'"):
        operation(image, backend="cuda")


def test_a_very_tall_image_past_2_to_the_31(cupy, double):
    """Only the last blocks run, and the rest of the arrays is never touched."""
    from gpudiff.backends.cuda.device import GPU

    tail, plan = random((300, 200), np.uint8), jobs()["diffuse rational"].plan
    plan = type(plan)(**vars(plan) | {"iterations": 4})
    source, target = (cupy.empty((1, 128 * 90_000, 200), np.uint8) for _ in range(2))
    assert source.size > 2**31
    source[0, -300:].set(tail)
    double.probe.blocks = [-1, -2]
    launch_fused(GPU, plan, source, target)
    expected = gpudiff.diffuse(tail, kappa=30, iterations=4, dt=0.2, conductance="rational")
    assert_allclose(target[0, -256:].get(), expected[-256:], atol=1)


def test_the_plain_kernel_past_2_to_the_31(cupy):
    if cupy.cuda.runtime.memGetInfo()[0] < 18e9:
        pytest.skip("This test needs 18 GB on the GPU.")
    from gpudiff.backends.cuda.device import GPU

    tail, plan = random((3, 128)), jobs()["diffuse rational"].plan
    source, target = (cupy.empty((1, 2**24 + 3, 128), np.float32) for _ in range(2))
    source[0, -3:].set(tail)
    step, span = plan.step(1, source.dtype), Span(source.size - 256, source.size)
    GPU.launch_blocks("step<float>", 2, 128, span, source, source, target, Layout(source), step)
    expected = gpudiff.diffuse(tail, kappa=30, iterations=1, dt=0.2, conductance="rational")
    assert_allclose(target[0, -2:].get(), expected[-2:], atol=1e-3)


def test_a_batch_overlaps_files_on_every_gpu(gpu, two_gpus, tmp_path, monkeypatch):
    for n in range(4):
        save(tmp_path / f"in/{n}.npy", random((30, 40), np.uint8, seed=n))
    together, write = threading.Barrier(4, timeout=120), gpudiff.formats.write

    def write_once_all_are_here(*arguments):
        together.wait()
        write(*arguments)

    monkeypatch.setattr(gpudiff.formats, "write", write_once_all_are_here)
    summary = gpudiff.batch.run(
        tmp_path / "in", tmp_path / "out", kappa=30, workers=4, backend="cuda"
    )
    assert (summary.count("done"), summary.backends) == (4, ["cuda"])
    places = {entry[:2] for entry in logged(gpu, "launch")}
    assert {device for device, _ in places} >= {0, 1}
    assert_allclose(
        load(tmp_path / "out/3.npy"), gpudiff.diffuse(load(tmp_path / "in/3.npy"), kappa=30), atol=1
    )


@pytest.mark.parametrize("steps", [1, 10])
def test_nvrtcs_fused_code_on_each_side_of_every_boundary(double, steps):
    double.probe.ptx = True
    test_fused_on_each_side_of_every_boundary(None, steps)


@pytest.mark.parametrize("steps", [1, 10])
def test_fused_on_each_side_of_every_boundary(cupy, steps):
    strip = 256 - 2 * steps
    shapes = [(3, n * strip + d) for n in (1, 2) for d in (-1, 0, 1)] + [(2, 1920)]
    for shape in shapes + [(128 * n + d, 3) for n in (1, 2) for d in (-1, 0, 1)]:
        run = partial(gpudiff.diffuse, random(shape), kappa=200, dt=0.25, iterations=steps)
        assert_allclose(run(backend="cuda"), run(backend="numpy"), atol=0.01, err_msg=str(shape))


@pytest.mark.parametrize("job", ["grey-fast", "colour-fast", "colour-white-fast", "volume"])
def test_stages_on_each_side_of_every_boundary(gpu, job):
    """A strip is 248 pixels wide, and a block 24 high; twice that at the next level."""
    sizes = [(2, 247), (3, 248), (2, 250), (23, 5), (24, 6), (26, 5), (49, 3), (2, 498)]
    for size in sizes[:: 1 if job == "grey-fast" else 3]:
        test = model_test(shipped(job), size)
        assert test.mismatch(selection.load("cuda")) is None


def test_an_image_of_one_tile_waits_once_and_sends_no_weights(gpu):
    image = noisy(photo(colour=True, side=16)).astype("u1")
    run = partial(gpudiff.denoise, image, sigma=9, color="rgb", backend="cuda")
    run()
    gpu.log.clear()
    run()
    assert len(logged(gpu, "synchronise")) == 1
    assert sum(size for *_, size in logged(gpu, "upload")) < image.nbytes + 6000


def test_the_host_waits_asleep(double):
    gpudiff.diffuse(random((8, 8)), kappa=30, backend="cuda")
    assert len(logged(double, "synchronise")) == len(logged(double, "sleep")) == 1


def test_the_callers_stream_is_still_current_afterwards(cupy, gpu):
    (stream := cupy.cuda.Stream(non_blocking=True)).use()
    try:
        gpudiff.diffuse(random((8, 8)), kappa=30, backend="cuda")
        image = cupy.asarray(random((8, 8)))
        gpu.log.clear()
        gpudiff.diffuse(image, kappa=30, backend="cuda")
        assert cupy.cuda.get_current_stream() is stream
        assert {entry[1] for entry in logged(gpu, "launch")} == {stream.ptr}
    finally:
        stream.synchronize()
        cupy.cuda.Stream.null.use()


def test_device_memory_does_not_grow_with_the_workers(cupy, gpu):
    together = threading.Barrier(9)

    def work(_):
        together.wait(60)
        return gpudiff.diffuse(random((200, 200)), kappa=30, backend="cuda")

    with gpu.pooled() as pool:
        gpudiff.diffuse(random((200, 200)), kappa=30, backend="cuda")
        alone = pool.total_bytes()
        with ThreadPoolExecutor(9) as threads:
            results = list(threads.map(work, range(9)))
        assert 0 < pool.total_bytes() <= 2 * alone
    assert len({entry[1] for entry in logged(gpu, "launch")}) == 2
    assert_allclose(results[-1], gpudiff.diffuse(random((200, 200)), kappa=30), atol=0.01)


def test_the_tiles_of_one_image_use_both_streams(gpu, monkeypatch):
    monkeypatch.setattr("gpudiff.backends.cuda.backend._MOST_STAGED", 20_000)
    run = partial(gpudiff.diffuse, random((200, 200)), kappa=30, iterations=2)
    assert_allclose(run(backend="cuda"), run(), atol=0.01)
    assert len({entry[1] for entry in logged(gpu, "launch")}) == 2


def test_too_little_pinned_memory_makes_tiles(cupy, double, monkeypatch):
    cupy.get_default_pinned_memory_pool().free_all_blocks()
    monkeypatch.setattr(double, "largest_pinned", 100_000)
    run = partial(gpudiff.diffuse, random((230, 230)), kappa=30, iterations=2)
    assert_allclose(run(backend="cuda"), run(), atol=0.01)
    assert len(logged(double, "download")) > 1


def test_tiles_fit_the_free_memory_where_allocations_never_fail(double, monkeypatch):
    for name, value in {"spills": True, "capacity": double.used() + 300_000, "peak": 0}.items():
        monkeypatch.setattr(double, name, value)
    gpudiff.diffuse(random((300, 300)), kappa=30, iterations=12, backend="cuda")
    assert 0 < double.peak <= double.capacity


def test_stopping_ends_a_loop_of_tiles(gpu):
    gpu.leave_free(100_000)
    team = threads_module.Team()
    with team.member(), progress.listening(lambda _: team.stop()), pytest.raises(KeyboardInterrupt):
        gpudiff.diffuse(random((300, 300)), kappa=30, iterations=2, backend="cuda")
    assert len(logged(gpu, "download")) == 1


def test_a_negated_tensor_keeps_its_sign(cupy, gpu, monkeypatch):
    """DLPack passes a tensor's memory, and not its flag that says "negated"."""
    memory = cupy.asarray(random((9, 9)))
    resolved = SimpleNamespace(resolve_neg=lambda: cupy.asarray(-random((9, 9))))
    resolved.__dlpack__, resolved.__dlpack_device__ = memory.__dlpack__, memory.__dlpack_device__
    fields = {"device": SimpleNamespace(index=0), "dtype": "f4", "detach": lambda _: resolved}
    streams = SimpleNamespace(
        device=nullcontext, current_stream=lambda: SimpleNamespace(cuda_stream=0)
    )
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=streams, float16=0, bfloat16=0))
    with as_cupy(type("Tensor", (), fields | {"__module__": "torch"})()) as array:
        assert_array_equal(array.get(), -random((9, 9)))


def test_eight_threads_compile_a_source_once(double, monkeypatch):
    monkeypatch.setattr(kernels, "_modules", {})
    monkeypatch.setattr(kernels, "_functions", {})
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(kernels.compiled, ["fold", "halve", "unfold", "fold"] * 2))
    assert len(logged(double, "module")) == 1


def test_a_zarr_stream_and_a_clusters_worker_use_every_gpu(gpu, two_gpus, tmp_path, monkeypatch):
    monkeypatch.setattr("gpudiff.pipeline.stores.TILE_BYTES", 4000)
    zarr.create_array(tmp_path / "a.zarr", data=random((90, 90)), chunks=(30, 30))
    cli("denoise", tmp_path / "a.zarr", tmp_path / "b.zarr", "--kappa", 30, "--backend", "cuda")
    assert {entry[0] for entry in logged(gpu, "launch")} >= {0, 1}
    with ThreadPoolExecutor(1) as worker:
        jobs = [
            worker.submit(
                cluster._on_one_thread, lambda _: selection.select("cuda").device, None, "cuda"
            )
            for _ in range(2)
        ]
    assert len({job.result() for job in jobs}) == 2
