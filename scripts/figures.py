"""Draw the manual's pictures, from shapes and from a CC0 photograph that no model was trained on.

python scripts/figures.py docs/images
"""

import io
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bm3d
import cv2
import numpy as np
from matplotlib.figure import Figure
from measuring.timing import seconds, to_bytes
from medpy.filter.smoothing import anisotropic_diffusion
from PIL import Image
from scipy import ndimage
from skimage import data, restoration

import gpudiff
from gpudiff import filters, metrics

SIGMA = 25
Method = Callable[[np.ndarray, float], np.ndarray]


def _medpy(image: np.ndarray, kappa: float) -> np.ndarray:
    planes = np.moveaxis(image, 2, 0)
    return np.dstack([anisotropic_diffusion(plane, 8, kappa, 0.2, option=2) for plane in planes])


# Each with the values of its main parameter to try. It is drawn at the best of them.
METHODS: dict[str, tuple[Method, tuple[float, ...]]] = {
    "gpudiff denoise, no arguments": (lambda u, _: gpudiff.denoise(u), (0,)),
    "gpudiff denoise, fast": (lambda u, _: gpudiff.denoise(u, fast=True), (0,)),
    "gpudiff diffuse, opponent": (
        lambda u, kappa: gpudiff.diffuse(
            u, kappa=kappa, conductance="rational", color="opponent", presmooth=0.6
        ),
        (6, 8, 11, 15, 20, 28),
    ),
    "BM3D": (lambda u, sigma: 255 * bm3d.bm3d_rgb(u / 255, sigma / 255), (SIGMA,)),
    "OpenCV non-local means": (
        lambda u, h: cv2.fastNlMeansDenoising(u, None, h),
        (12, 14, 16, 18, 20, 24),
    ),
    "OpenCV bilateral": (lambda u, s: cv2.bilateralFilter(u, 7, s, 2), (90, 120, 160, 220)),
    "scikit-image TV": (
        lambda u, weight: 255 * restoration.denoise_tv_chambolle(u, weight, channel_axis=2),
        (0.06, 0.08, 0.1, 0.13),
    ),
    "scikit-image wavelet": (
        lambda u, sigma: (
            255 * restoration.denoise_wavelet(u, sigma, "sym4", convert2ycbcr=True, channel_axis=2)
        ),
        (15, 20, 25, 30),
    ),
    "MedPy Perona-Malik": (_medpy, (20, 25, 32, 40, 50)),
}


def before_and_after(noisy: np.ndarray, path: Path) -> None:
    """A detail, enlarged twice."""
    before, after = (image[70:230, 130:360] for image in (noisy, gpudiff.denoise(noisy)))
    pair = np.hstack([before, np.full((len(before), 4, 3), 255, np.uint8), after])
    Image.fromarray(pair.repeat(2, 0).repeat(2, 1)).save(path, optimize=True)


def artefacts(path: Path) -> None:
    """A JPEG of quality 12 and a striped picture, each before and after, enlarged twice."""
    Image.fromarray(data.chelsea()).save(coded := io.BytesIO(), "JPEG", quality=12)
    blocky = np.array(Image.open(coded))
    rng = np.random.default_rng(0)
    striped = to_bytes(rng.normal(data.camera() + rng.normal(0, 10, 512), 4))
    pairs = (
        [image[80:200, 130:360] for image in (blocky, gpudiff.denoise(blocky))],
        [
            np.dstack([image[90:210, 140:370]] * 3)
            for image in (striped, gpudiff.denoise(striped, stripes="columns"))
        ],
    )
    framed = [[np.pad(x, ((1, 1), (1, 1), (0, 0)), constant_values=255) for x in p] for p in pairs]
    sheet = np.vstack([np.hstack(pair) for pair in framed])
    Image.fromarray(sheet.repeat(2, 0).repeat(2, 1)).save(path, optimize=True)


def quality_against_time(clean: np.ndarray, noisy: np.ndarray, path: Path) -> None:
    """One point for each method."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, (method, values) in METHODS.items():
        score, value = max((metrics.psnr(clean, to_bytes(method(noisy, v))), v) for v in values)
        time = seconds(partial(method, noisy, value))
        print(f"{name}: {score:.2f} dB in {1000 * time:.1f} ms, at {value}")
        colour = "#c2410c" if name.startswith("gpudiff") else "#475569"
        axes.plot(time, score, "o", color=colour)
        axes.annotate(name, (time, score), (6, 4), textcoords="offset points", color=colour, size=9)
    axes.set(xscale="log", xlabel="seconds on two CPU cores (less is better)")
    axes.set(ylabel="PSNR in dB (more is better)", title=f"451 x 300 RGB, noise of sigma {SIGMA}")
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def family(folder: Path) -> None:
    """Before and after for each of the other diffusions, on content that it is for."""
    rng = np.random.default_rng(0)
    y, x = np.indices((200, 260))
    bumps = ndimage.gaussian_filter(rng.normal(size=x.shape), 9)
    bumps /= bumps.std()
    ridges = 128 + 70 * np.sin(np.hypot(y - 120, (x - 110) * 0.8) / 1.5 + bumps)
    ridges[ndimage.gaussian_filter(rng.normal(size=x.shape), 1.6) > 0.17] = 128
    phantom = (
        255
        * np.array(
            Image.fromarray(data.shepp_logan_phantom().astype("f4")).resize((260, 260))
        ).clip(0)[30:230]
        ** 0.5
    )
    noise = rng.normal(size=x.shape)
    examples: dict[Any, np.ndarray] = {
        filters.edge_enhancing: 60 + 130 * np.exp(-((bumps / 0.22) ** 2)) + 25 * noise,
        filters.coherence_enhancing: ridges + 25 * noise,
        filters.srad: np.where(bumps > 0.5, 160, 55) * rng.gamma(8, 1 / 8, x.shape),
        partial(filters.gradient_diffusion, contrast=1, iterations=15): phantom + 12 * noise,
        partial(filters.curvature_diffusion, iterations=20): phantom + 12 * noise,
        partial(filters.curvature_flow, iterations=30, dt=0.2): 50
        + 150.0 * (bumps + 0.6 * noise > 0),
    }
    for function, image in examples.items():
        pair = np.hstack([image, np.full((len(image), 4), 255), function(image)])
        name = getattr(function, "func", function).__name__.replace("_", "-")
        Image.fromarray(to_bytes(pair)).save(folder / f"{name}.png", optimize=True)


def series(path: Path) -> None:
    """One frame of a drifting scene: noisy, denoised alone, and with its series."""
    scene = data.camera().astype(np.float32)
    clean = np.stack(
        [ndimage.shift(scene, (0.6 * t, -0.4 * t))[90:290, 190:390] for t in range(12)]
    )
    frames = np.random.default_rng(0).normal(clean, 35)
    panels = frames[6], gpudiff.denoise(frames[6]), gpudiff.denoise(frames, axes="TYX")[6]
    Image.fromarray(to_bytes(np.hstack(panels))).save(path, optimize=True)


def main(folder: Path) -> None:
    """Draw them all."""
    family(folder)
    series(folder / "series.png")
    artefacts(folder / "artefacts.png")
    clean = data.chelsea()
    noisy = gpudiff.add_noise(clean, sigma=SIGMA, seed=0)
    before_and_after(noisy, folder / "before-after.png")
    quality_against_time(clean, noisy, folder / "quality-time.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit("usage: python scripts/figures.py OUT_FOLDER")
    main(Path(sys.argv[1]))
