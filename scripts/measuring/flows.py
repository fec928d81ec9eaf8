"""The benchmark's sections that time the filters with a 3 x 3 stencil."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diplib
import numpy as np
import SimpleITK

from gpudiff import filters
from gpudiff.backends.threads import thread_count
from gpudiff.metrics import psnr

from .table import Row
from .timing import photograph, require_close, seconds


def itk() -> Iterator[Row]:
    """Five steps on 128 x 256 x 256 float32, against SimpleITK on as many threads."""
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(thread_count())
    volume = photograph(128 * 256, 256).reshape(128, 256, 256)
    image = SimpleITK.GetImageFromArray(volume)
    pairs: dict[Callable[..., Any], Callable[[], Any]] = {
        filters.gradient_diffusion: partial(
            SimpleITK.GradientAnisotropicDiffusion, image, 0.05, 3.0, 1, 5
        ),
        filters.curvature_diffusion: partial(
            SimpleITK.CurvatureAnisotropicDiffusion, image, 0.05, 3.0, 1, 5
        ),
        filters.curvature_flow: partial(SimpleITK.CurvatureFlow, image, 0.05, 5),
    }
    for function, peer in pairs.items():
        ours = partial(function, volume, dt=0.05, backend="native")
        results = list[Any]()
        theirs = seconds(lambda peer=peer, results=results: results.append(peer()), 0.1)  # type: ignore[misc]
        require_close(ours(), SimpleITK.GetArrayFromImage(results[0]), 0.5, "SimpleITK")
        yield Row(f"{function.__name__}, against SimpleITK", theirs / seconds(ours), 15, 60, 0)


def speckle() -> Iterator[Row]:
    """`srad` on 1024 x 1024 float32."""
    image = photograph(1024, 1024).clip(1)
    native, numpy = (partial(filters.srad, image, backend=name) for name in ("native", "numpy"))
    require_close(native(), numpy(), 0.05, "its NumPy definition")
    yield Row("srad, native against numpy", seconds(numpy) / seconds(native), 20, digits=0)


def fibres() -> Iterator[Row]:
    """Stripes of period 9 with noise of sigma 40. Both run until they reach DIPlib's best PSNR."""
    y, x = np.indices((512, 512))
    clean = 128 + 60 * np.sin((0.8 * x + 0.6 * y) * 2 * np.pi / 9)
    image = (clean + np.random.default_rng(0).normal(0, 40, clean.shape)).astype(np.float32)

    def score(call: Callable[[], Any]) -> float:
        return psnr(clean[16:-16, 16:-16], np.asarray(call())[16:-16, 16:-16], peak=255)

    peers = [partial(diplib.CoherenceEnhancingDiffusion, image, 1, 3, n) for n in (2, 5, 10, 20)]
    peer = max(peers, key=score)
    goal = score(peer)
    calls = (
        partial(filters.coherence_enhancing, image, time=t, backend="native")
        for t in (2, 5, 10, 15, 25, 40, 80)
    )
    ours = next((call for call in calls if score(call) >= goal), None)
    yield Row("coherence_enhancing: DIPlib's best PSNR", goal)
    yield Row(
        "- speed to that PSNR, against DIPlib",
        seconds(peer) / seconds(ours) if ours else 0,
        10,
        40,
        0,
    )
