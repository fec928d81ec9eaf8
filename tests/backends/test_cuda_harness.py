"""The sanitizers pass our kernels, and the harness catches the faults that it is there for."""

from dataclasses import replace

import numpy as np
import pytest

from gpudiff.backends import selection, selftest
from gpudiff.backends.cuda import kernels
from gpudiff.backends.dispatch import execute
from gpudiff.backends.structs import Layout, Span
from tests.cuda_double import Violation
from tests.cuda_double.sanitizers import replay
from tests.support import random


def record(double, jobs):
    double.probe.recorded = launches = []
    for job in jobs:
        assert selftest.check(selection.load("cuda"), job) is None
    return launches


def altered(old, new):
    def source(name):
        assert old in kernels.source(name)
        return kernels.source(name).replace(old, new, 1)

    return source


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_kernel_is_clean(cupy, double, sanitizer):
    alike = ("rational", "tukey", "charbonnier", "linear")  # These differ in one expression.
    launches = record(double, [job for job in selftest.JOBS if not job.endswith(alike)])
    tall = cupy.asarray(random((1, 131, 3)))
    execute(
        selection.load("cuda"),
        replace(selftest.JOBS[selftest.FIRST][0], iterations=2),
        tall,
        cupy.empty_like(tall),
    )
    assert {name.partition("<")[0] for name, _ in launches} == {
        n for ns in kernels.FILES.values() for n in ns
    }
    assert replay(launches, sanitizer, kernels.source) == ""


def test_a_removed_barrier_is_caught(double):
    source = altered("__syncthreads();", "")
    assert "data race" in replay(record(double, [selftest.FIRST]), "thread", source)


def test_a_read_past_the_last_row_is_caught(double):
    source = altered("inside && y < end ?", "inside && y <= end ?")
    assert "heap-buffer-overflow" in replay(record(double, [selftest.FIRST]), "address", source)


def test_a_halo_one_cell_short_is_caught(cupy, double, monkeypatch):
    from gpudiff.backends.cuda import device

    source = altered("halo = steps", "halo = steps - 1")
    monkeypatch.setattr(
        device,
        "compiled",
        lambda name: cupy.RawModule(code=source(name), name_expressions=[name]).get_function(name),
    )
    assert "and the reference" in selftest.check(selection.load("cuda"), "diffuse linear")


def test_wrong_arguments_are_caught(cupy, double):
    from gpudiff.backends.cuda.device import GPU

    image, wide = cupy.empty((1, 4, 4), "f4"), cupy.empty((1, 4, 4), "f8")
    GPU.launch("grow", 16, image, cupy.empty_like(image), 4, 4, np.float32(0))
    for arguments in (
        (image, image, 4, 4, 0.0),
        (image, image, np.int32(4), 4, np.float32(0)),
        (image, wide, 4, 4, np.float32(0)),
        (image, image[:, ::2], 4, 4, np.float32(0)),
        (image, image, 4, 4),
    ):
        with pytest.raises(Violation, match="grow takes"):
            GPU.launch("grow", 16, *arguments)


def test_limits_devices_and_unknown_kernels_are_checked(cupy, double):
    from gpudiff.backends.cuda.device import _argument, convert

    image = cupy.empty((1, 4, 4), "f4")
    assert np.isnan(image.get()).all()
    arguments = tuple(map(_argument, (Span(0, 0), image, Layout(image), image, Layout(image))))
    for grid, block, shared in (
        ((0,), 1, 0),
        ((1, 65536), 1, 0),
        ((1,), 1025, 0),
        ((1,), 1, 49153),
    ):
        with pytest.raises(Violation, match=r"limit|empty"):
            kernels.compiled("convert")(grid, (block,), arguments, shared_mem=shared)
    with cupy.cuda.Device(1), pytest.raises(Violation, match="GPU 0 used on GPU 1"):
        convert(image, image)
    with pytest.raises(Violation, match="unknown kernel"):
        cupy.RawKernel('extern "C" __global__ void stray() {}', "stray")((1,), (1,), ())


def test_missing_synchronisation_is_caught(cupy, double):
    stream, pinned = (
        cupy.cuda.Stream(non_blocking=True),
        np.frombuffer(cupy.cuda.alloc_pinned_memory(16), "f4", 4),
    )
    with stream:
        zeros = cupy.zeros(4, "f4")
    with pytest.raises(Violation, match="another stream"):
        zeros.get()
    zeros.data.copy_to_host_async(pinned.ctypes.data, 16, stream)
    assert np.isnan(pinned).all()
    stream.synchronize()
    assert not pinned.any()
    zeros.data.copy_from_host_async(pinned.ctypes.data, 16, stream)
    pinned[0] = 1
    with pytest.raises(Violation, match="pinned buffer changed"):
        stream.synchronize()
