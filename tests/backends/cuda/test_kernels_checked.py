"""The sanitizers pass our kernels, and the harness catches the faults that it is there for."""

import inspect
from functools import cache

import numpy as np
import pytest

import gpudiff
from gpudiff.backends import selection
from gpudiff.backends.cuda import kernels
from gpudiff.backends.structs import Layout, Span
from gpudiff.methods import checkup
from gpudiff.models.model import shipped
from gpudiff.noise.examining.choosing import mismatch
from gpudiff.operations import diffusion, execute
from gpudiff.operations.operation import COPY
from gpudiff.operations.series.plan import series_test
from gpudiff.operations.trained.plan import model_test
from gpudiff.operations.validation import validate
from tests.cuda_double import Violation, machine_code, ptx
from tests.cuda_double.sanitizers import replay
from tests.support import random

ONE_OF_EACH_SHAPE = ("grey-fast", "colour-white-fast", "colour-fast", "volume")


def record(double, jobs):
    double.probe.recorded = launches = []
    for job in jobs:
        assert checkup.check(selection.load("cuda"), job) is None
    return launches


def altered(old, new):
    def source(name):
        assert old in kernels.source(name)
        return kernels.source(name).replace(old, new, 1)

    return source


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_every_kernel_is_clean(cupy, double, sanitizer):
    alike = ("rational", "tukey", "charbonnier", "linear")  # These differ in one expression.
    launches = record(
        double,
        [
            job
            for job in checkup.jobs()
            if not job.endswith(alike) and not job.startswith(("denoise", "auto"))
        ],
    )
    for model in ONE_OF_EACH_SHAPE:
        test = model_test(shipped(model), (5, 9))
        assert test.mismatch(selection.load("cuda")) is None
    first = len(launches)
    test = series_test(1, (9, 20))
    assert test.mismatch(selection.load("cuda")) is None
    launches[first:] = {launch[0]: launch for launch in launches[first:]}.values()
    for model in "grey-jpeg", "mosaic":
        first = len(launches)
        test = model_test(shipped(model), (5, 9))
        execute(selection.load("cuda"), test.plan, test.source(), random(test.shape))
        launches[first:] = [x for x in launches[first:] if x[0].endswith(("_change", "mosaic"))]
    gpudiff.estimate_noise(image := cupy.asarray(random((32, 40, 3))))
    validate(selection.load("cuda"), COPY, *[image.transpose(2, 0, 1)] * 2)
    gpudiff.diffuse(cupy.asarray(np.where(random((9, 40)) > 99, np.nan, 1)), backend="cuda")
    # A stage's launches differ only in their weights, and each is slow under a sanitizer.
    stages = [launch for launch in launches if launch[0].startswith("stage")]
    launches = [x for x in launches if x not in stages] + [stages[n] for n in (0, 2, 6, 10, 14)]
    assert {name.partition("<")[0] for name, _ in launches} == kernels.files().keys()
    assert replay(launches, sanitizer, kernels.source) == ""


def test_a_removed_barrier_is_caught(double):
    source = altered("__syncthreads();", "")
    assert "data race" in replay(record(double, ["diffuse exponential"]), "thread", source)


def test_a_read_past_the_last_row_is_caught(double):
    source = altered("inside && y < end ?", "inside && y <= end ?")
    assert "heap-buffer-overflow" in replay(
        record(double, ["diffuse exponential"]), "address", source
    )


@pytest.mark.parametrize(
    ("old", "new", "job"),
    [
        ("halo = steps", "halo = steps - 1", "diffuse linear"),
        ("lane < kColumns - halo", "lane <= kColumns - halo", "diffuse linear"),
        ("minimum(top, Index(halo))", "minimum(top, Index(halo - 1))", "diffuse tall"),
        ("Index(kRows + halo)", "Index(kRows + halo - 1)", "diffuse tall"),
        ("int turn = -3;", "int turn = -2;", "denoise tall"),
    ],
)
def test_a_fault_at_a_blocks_rim_is_caught(cupy, double, monkeypatch, old, new, job):
    from gpudiff.backends.cuda import device

    def compiled(name):
        if old not in kernels.source(name):
            return kernels.compiled(name)
        return cupy.RawModule(code=altered(old, new)(name), name_expressions=[name]).get_function(
            name
        )

    monkeypatch.setattr(device, "compiled", cache(compiled))
    assert "and the reference" in checkup.check(selection.load("cuda"), job)


def test_too_few_blocks_are_caught(double, monkeypatch):
    wrong = inspect.getsource(diffusion.launch_fused).replace("- 2 * steps", "- steps")
    exec(wrong, names := vars(diffusion) | {"Gpu": None})
    monkeypatch.setattr(diffusion, "launch_fused", names["launch_fused"])
    assert "gives nan" in checkup.check(selection.load("cuda"), "diffuse long")


def test_a_lost_atomic_is_caught(cupy, double):
    double.probe.recorded = launches = []
    selection.load("cuda").survey(cupy.asarray(np.full((1, 9, 40), np.nan)))
    assert replay(launches, "thread", kernels.source) == ""
    assert "data race" in replay(
        launches, "thread", altered("atomicOr(found, mine)", "*found |= mine")
    )


@pytest.mark.parametrize("job", checkup.jobs())
def test_nvrtcs_own_code_passes(double, job):
    double.probe.ptx = True
    assert checkup.check(selection.load("cuda"), job) is None


def test_nvrtcs_own_code_takes_a_sample(cupy, double):
    double.probe.ptx, image = (
        True,
        np.where(random((20, 700, 2)) > 250, np.nan, random((20, 700, 2), seed=1)),
    )
    assert gpudiff.estimate_noise(cupy.asarray(image)) == gpudiff.estimate_noise(image)
    assert mismatch(selection.load("cuda")) is None
    assert selection.load("cuda").survey(cupy.asarray(image[None, ..., 0].copy())) == (True, False)


@pytest.mark.parametrize(
    "line", ["tanh.approx.f32 %f1, %f2", "add.cc.u32 %r1, %r2, 1", "mov.u32 %r1, %tid.y"]
)
def test_unknown_ptx_is_an_error(line):
    with pytest.raises(Violation, match="unknown PTX"):
        ptx.translate(f".entry k() {{\n{line};\n}}\n", "k")


@pytest.mark.parametrize("model", ONE_OF_EACH_SHAPE)
def test_a_stage_has_no_bank_conflicts(double, model):
    double.probe.ptx, double.probe.tracing = True, []
    test = model_test(shipped(model), (8, 8))
    execute(selection.load("cuda"), test.plan, random(test.shape), random(test.shape))
    trace = next(trace for name, trace in double.probe.tracing if name.startswith("stage"))
    assert machine_code.bank_conflicts(trace) == 0
    trace.parts[0][:, 4] *= 2  # With twice the stride, lanes would meet.
    assert machine_code.bank_conflicts(trace) > 100


def test_wrong_arguments_are_caught(cupy, double):
    from gpudiff.backends.cuda.device import GPU

    image, wide = cupy.empty((1, 4, 4), "f4"), cupy.empty((1, 4, 4), "f8")
    GPU.launch("grow", 16, image, cupy.empty_like(image), 4, 4)
    for arguments in (
        (image, image, 4, 4.0),
        (image, image, np.int32(4), 4),
        (image, wide, 4, 4),
        (image, image[:, ::2], 4, 4),
        (image, image, 4),
    ):
        with pytest.raises(Violation, match="grow takes"):
            GPU.launch("grow", 16, *arguments)


def test_limits_devices_and_unknown_kernels_are_checked(cupy, double):
    from gpudiff.backends.cuda.device import GPU, _argument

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
        GPU.convert(image, image)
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
