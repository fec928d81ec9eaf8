"""Timing a GPU: each whole call, the host's share of it, and each of its kernels.

`scripts/try-gpu` runs this. An emulated device gets tiny arrays, and its times mean nothing.
"""

import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import cupy
import numpy as np
from PIL import Image

import gpudiff
from gpudiff.backends import selection
from gpudiff.backends.cuda import device, kernels
from gpudiff.methods.checkup import peak_multiply_adds
from gpudiff.models.shapes import SHAPES, Width
from gpudiff.operations.trained.structs import Cells

_PICTURE = Path(__file__).parents[2] / "tests/pictures/cat.png"
# In levels of 0 to 255. A device array's noise is estimated there, which moves the last digits.
_TOLERANCES = {"host array": 0.05, "device array": 0.5}


class Limits(NamedTuple):
    """What the card can do in a second."""

    multiply_adds: float
    bytes: float  # read and written, in a copy on the device


def best(call: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The least seconds until the device is done, and the host's processor time in that call."""
    times = []
    for _ in range(repeats):
        start, busy = time.perf_counter(), time.process_time()
        call()
        device.wait()
        times.append((time.perf_counter() - start, time.process_time() - busy))
    return min(times)


def limits(size: int) -> Limits:
    """Measure copies of so many bytes, and print the card's limits."""
    source, target = (cupy.zeros(size, "u1") for _ in range(2))
    pinned = cupy.cuda.alloc_pinned_memory(size)
    within = best(partial(target.data.copy_from_device_async, source.data, size), 5)[0]
    across = best(partial(target.data.copy_from_host_async, pinned.ptr, size))[0]
    found = Limits(peak_multiply_adds(0), 2 * size / within)
    print(f"Peak: {found.multiply_adds / 1e12:.1f} trillion float32 multiply-adds a second.")
    print(f"Copies: {found.bytes / 1e9:.0f} GB/s read and written on the device,", end=" ")
    print(f"and {size / across / 1e9:.1f} GB/s from the host.")
    return found


def jobs(*, tiny: bool) -> Iterator[tuple[str, Callable[..., Any], np.ndarray]]:
    """Each job's name, its function and its image. The most telling come first."""
    scene = np.array(Image.open(_PICTURE), np.float32)

    def noisy(height: int, width: int, count: int = 0) -> np.ndarray:
        height, width, count = (32, 32, min(count, 2)) if tiny else (height, width, count)
        clean = np.pad(scene, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]
        clean = np.stack([clean[..., 1]] * count) if count else clean
        return clean + 15 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)

    denoise = partial(gpudiff.denoise, assume_noisy=True)
    yield "denoise", denoise, noisy(512, 512)
    yield "denoise", denoise, (photograph := noisy(3000, 4000))
    yield "diffuse", partial(gpudiff.diffuse, kappa=30), photograph
    yield "denoise, fast", partial(denoise, fast=True), photograph
    yield "denoise, a volume", partial(denoise, axes="ZYX"), noisy(256, 256, 128)
    yield "denoise, a series", partial(denoise, axes="TYX"), noisy(1080, 1920, 12)
    yield "denoise, a batch", partial(denoise, axes="NYX"), noisy(128, 128, 64)


def print_kernels(call: Callable[[], Any], card: Limits) -> None:
    """A stage is set against the peak. Any other kernel is against a copy of all its arrays."""
    timed, issue = defaultdict(list), device.issue

    def between_events(launch: device.Launch) -> None:
        start, end = cupy.cuda.Event(), cupy.cuda.Event()
        start.record()
        issue(launch)
        end.record()
        name = kernels.name_of(launch.kernel)
        timed[name].append((start, end, _least_seconds(name, launch.arguments, card)))

    with mock.patch.object(device, "issue", between_events):
        best(call, 1)
    rows = []
    for name, each in timed.items():
        milliseconds = sum(cupy.cuda.get_elapsed_time(start, end) for start, end, _ in each)
        share = 1000 * sum(least for *_, least in each) / max(milliseconds, 1e-6)
        rows.append((milliseconds, name, len(each), share))
    for milliseconds, name, count, share in sorted(rows, reverse=True):
        limit = "the peak" if name.startswith("stage") else "a copy's speed"
        print(f"    {name:<34}{count:5} launches{milliseconds:10.3f} ms{share:7.1%} of {limit}")


def _least_seconds(name: str, arguments: tuple[Any, ...], card: Limits) -> float:
    if not name.startswith("stage"):
        arrays = {each.data.ptr: each for each in arguments if isinstance(each, cupy.ndarray)}
        return sum(each.nbytes for each in arrays.values()) / card.bytes
    cells = Cells.from_buffer_copy(arguments[0].tobytes())
    count = prod(end - begin for begin, end in zip(cells.begin, cells.end, strict=True))
    filters, states, states_in, _ = arguments[2][-4:].get().view(np.int32).tolist()
    work = SHAPES[int(name[-2])].narrowed_to(Width(filters, states), states_in)
    return float(count * work / card.multiply_adds)


def time_job(job: Callable[..., Any], image: np.ndarray, card: Limits) -> bool:
    """Print its times. Returns whether the GPU's results are the CPU's."""
    calls = {
        "device array": partial(job, cupy.asarray(image), backend="cuda"),
        "host array": partial(job, image, backend="cuda"),
    }
    results = {}
    for what, call in calls.items():
        results[what] = cupy.asnumpy(call())  # This also compiles.
        seconds, busy = best(call)
        print(
            f"  {what}: {1000 * seconds:.2f} ms; the host's processor time is {busy / seconds:.0%}"
        )
    print_kernels(calls["device array"], card)
    cpu, start = selection.on_cpu(), time.perf_counter()
    expected = job(image, backend=cpu.name)
    print(f"  {cpu.name} ({cpu.describe()}), once: {1000 * (time.perf_counter() - start):.0f} ms")
    differences = {what: float(np.abs(each - expected).max()) for what, each in results.items()}
    print(
        "  Largest difference from it:", *(f"{d:.4f} ({what})" for what, d in differences.items())
    )
    return all(difference <= _TOLERANCES[what] for what, difference in differences.items())


def main() -> None:
    """Time each job. Exits 1 if one fails, or gives a wrong result."""
    try:
        print(description := selection.load("cuda").describe())
    except gpudiff.BackendError as error:
        raise SystemExit(str(error)) from None
    tiny, right = "Emulated" in description, True
    card = limits(1 << (10 if tiny else 27))
    for name, job, image in jobs(tiny=tiny):
        print(f"\n{name}, {' x '.join(map(str, image.shape))}")
        try:
            right &= time_job(job, image, card)
        except Exception:
            traceback.print_exc()
            right = False
        if name == "diffuse" and find_spec("cucim"):
            rival = import_module("cucim.skimage.restoration").denoise_tv_chambolle
            call = partial(rival, cupy.asarray(image / 255), weight=0.06, channel_axis=-1)
            print(f"  cuCIM's total variation, device array: {1000 * best(call)[0]:.2f} ms")
    raise SystemExit(0 if right else "A job failed, or differs from the CPU's result.")


if __name__ == "__main__":
    main()
