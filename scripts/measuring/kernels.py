"""The benchmark's sections that time the Python API."""

from collections.abc import Iterator
from functools import partial

import cv2
import diplib
import numpy as np
import SimpleITK
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage

import gpudiff
from gpudiff.backends import selection

from . import machine
from .table import Row
from .timing import in_turns, photograph, require_close, seconds, to_bytes

SIDE, KAPPA, DT, STEPS = 2048, 30.0, 1 / 7, 20
OPTIONS = {"exponential": 1, "rational": 2}  # MedPy's numbers

diffuse = partial(gpudiff.diffuse, kappa=KAPPA, dt=DT, iterations=STEPS, backend="native")
medpy = partial(anisotropic_diffusion, niter=STEPS, kappa=KAPPA, gamma=DT)


def diffusion() -> Iterator[Row]:
    """Perona-Malik on 2048 x 2048 float32."""
    image = photograph(SIDE, SIDE)
    wide = selection.load("native").describe().startswith("avx512")
    yield Row("this machine: billion multiply-adds a second", machine.peak() / 1e9, digits=0)
    yield Row("this machine: milliseconds to copy the image", 1000 * seconds(image.copy), digits=1)
    lines = {"rational": (40 if wide else 25, 100), "exponential": (25 if wide else 12, 60)}
    for name, shape in (("rational", "quadratic"), ("exponential", "Gauss")):
        ours = partial(diffuse, image, conductance=name)
        peer = partial(medpy, image, option=OPTIONS[name])
        expected = peer()
        for backend in ("native", "numpy"):
            require_close(ours(backend=backend), expected, 0.01, "MedPy")
        dip = partial(diplib.PeronaMalikDiffusion, image, STEPS, KAPPA, DT, shape)
        time, *peers = in_turns(ours, peer, dip)
        least = image.size * STEPS * machine.OPERATIONS[name] / machine.peak()
        yield Row(f"native, {name}: milliseconds", 1000 * time, digits=1)
        yield Row("- share of the arithmetic limit", least / time)
        yield Row("- against the faster of MedPy and DIPlib", min(peers) / time, *lines[name], 0)
        fallback = seconds(partial(ours, backend="numpy"))
        must, aim = (3, 6) if name == "rational" else (None, None)
        yield Row(f"numpy, {name}, against MedPy", peers[0] / fallback, must, aim, 1)
    itk = partial(SimpleITK.GradientAnisotropicDiffusion, SimpleITK.GetImageFromArray(image), 0.125)
    heavier = seconds(partial(itk, numberOfIterations=STEPS))
    yield Row("native, exponential, against SimpleITK's heavier scheme", heavier / time, digits=0)


def scaling() -> Iterator[Row]:
    """Speed per update, at ten times the pixels or the steps, and with a missing pixel."""
    image = photograph(SIDE, SIDE)
    large = photograph(6476, 6476)
    holed = np.where(image == image.max(), np.nan, image)
    for name in OPTIONS:
        ours = partial(diffuse, conductance=name)
        usual = seconds(partial(ours, image))
        wider = seconds(partial(ours, large)) * image.size / large.size
        longer = seconds(partial(ours, image, iterations=10 * STEPS)) / 10
        yield Row(f"{name}: speed at 10 times the pixels", usual / wider, 0.75)
        yield Row(f"{name}: speed at 200 steps", usual / longer, 0.75)
        yield Row(f"{name}: speed with a NaN", usual / seconds(partial(ours, holed)))


def family() -> Iterator[Row]:
    """The central scheme, and colour."""
    image = photograph(SIDE, SIDE)
    for name in OPTIONS:
        ours = partial(diffuse, image, conductance=name)
        central = partial(ours, scheme="central")
        require_close(central(), central(backend="numpy"), 0.01, "its NumPy definition")
        yield Row(f"central against neighbor, {name}", seconds(ours) / seconds(central), 1 / 3)
    image = to_bytes(photograph(SIDE, SIDE, colour=True))
    coupled = partial(diffuse, image, color="coupled")
    require_close(coupled(), coupled(backend="numpy"), 1, "its NumPy definition")
    peer = partial(cv2.ximgproc.anisotropicDiffusion, image, 0.1, 0.1, STEPS)
    time, opencv = in_turns(coupled, peer)
    yield Row("coupled 8-bit RGB against OpenCV", opencv / time, 6, 15, 1)


def windows() -> Iterator[Row]:
    """The 5 x 5 window filters."""
    floats = photograph(SIDE, SIDE)
    for image in (to_bytes(floats), floats):
        median = partial(gpudiff.filters.median, image, 5, mode="nearest", backend="native")
        require_close(median(), cv2.medianBlur(image, 5), 0, "OpenCV")
        time = seconds(median)
        scipy = seconds(partial(ndimage.median_filter, image, 5))
        opencv = seconds(partial(cv2.medianBlur, image, 5))
        yield Row(f"median, {image.dtype}, against SciPy", scipy / time, 50, digits=0)
        yield Row(f"median, {image.dtype}, against OpenCV", opencv / time, 0.5, 1)
        for name in ("trimmed_mean", "sigma", "snn_mean"):
            # Values at the very edge of sigma's range count alike only if float32 holds that edge.
            options = {"sigma": 15} if name == "sigma" else {}
            ours = partial(getattr(gpudiff.filters, name), image, 5, backend="native", **options)
            require_close(ours(), ours(backend="numpy"), 1, "its NumPy definition")
            ratio = scipy / seconds(ours, 1)
            yield Row(f"{name}, {image.dtype}, against SciPy's median", ratio, 20, digits=0)


def volume() -> Iterator[Row]:
    """Perona-Malik on 256 x 256 x 256 float32."""
    image = photograph(256 * 256, 256).reshape(256, 256, 256)
    for name, option in OPTIONS.items():
        ours, peer = partial(diffuse, image, conductance=name), partial(medpy, image, option=option)
        require_close(ours(), peer(), 0.01, "MedPy")
        yield Row(f"volume, {name}, against MedPy", seconds(peer) / seconds(ours), 15, 40, 0)


def batches() -> Iterator[Row]:
    """`batch_axis` against a loop, on 1,000 images of 64 x 64."""
    images = photograph(64_000, 64).reshape(1000, 64, 64)
    together = partial(diffuse, images, batch_axis=0)

    def loop() -> list[np.ndarray]:
        return [diffuse(image) for image in images]

    require_close(together(), np.array(loop()), 0, "a loop")
    ours, looped = in_turns(together, loop, rounds=2)
    yield Row("diffuse with batch_axis, against a loop", looped / ours, 5, digits=1)


def gpu() -> Iterator[Row]:
    """`cuda` against `native`, transfers included. Gives nothing without a GPU."""
    if selection.select("auto").name != "cuda":
        return
    image = photograph(SIDE, SIDE)
    for name, function in (("diffuse", diffuse), ("denoise", gpudiff.denoise)):
        cuda, native = (partial(function, image, backend=backend) for backend in ("cuda", "native"))
        require_close(cuda(), native(), 0.01, "its native backend")
        yield Row(f"{name}: cuda against native", seconds(native) / seconds(cuda), digits=1)
