"""Every kind of scene under every kind of noise. No model was trained on these scenes."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

import gpudiff

from .table import Row

Random = np.random.Generator
_SIDE = 256


def _picture(path: Path) -> np.ndarray:
    pixels = np.array(Image.open(path), float)
    return pixels[tuple(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in pixels.shape[:2])]


def _points(shape: tuple[int, ...], share: float, width: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    points = ndimage.gaussian_filter((rng.random(shape) < share) * rng.pareto(2, shape), width)
    return (20 + 200 * points / np.percentile(points, 99.7)).clip(0, 255)


def _print() -> np.ndarray:
    page = Image.new("L", (2 * _SIDE, 2 * _SIDE), 225)
    for row in range(0, 2 * _SIDE, 32):
        words = "Sphinx of black quartz, judge my vow: 0123456789. " * 2
        ImageDraw.Draw(page).text((4, row), words[row // 16 :], 30, font_size=24)
    return np.array(page.reduce(2), float)


def scenes(data: Path) -> dict[str, np.ndarray]:
    """From 0 to 255. A last axis of 3 is colour. Averaged shots are blurred to end their noise."""
    scan: Any = nibabel.load(data / "brainweb/t1.nii.gz")
    brain = np.asarray(scan.dataobj, float)
    y, x = np.indices((_SIDE, _SIDE))
    return {
        "photograph": _picture(data / "set12/05.png"),
        "cloth": _picture(data / "set12/09.png"),
        "colour photograph": _picture(sorted(data.glob("clean/cid-*"))[1])[..., :3],
        "print": _print(),
        "cells": ndimage.gaussian_filter(_picture(data / "fmd/gt/Confocal_BPAE_G_1.png"), 0.8),
        "retina": ndimage.gaussian_filter(_picture(data / "instruments/oct-1-gt.png"), 1.5),
        "brain slice": brain[90],
        "crowded sky": _points((_SIDE, _SIDE), 0.05, 1.1),
        "lattice": 120 + 35 * (np.cos(x * 0.7) + np.cos(x * 0.35 + y * 0.6)),
        "ramp": 20 + 0.5 * x + 0.3 * y,
        "3-D brain": brain[70:102, 44:172, 26:154],
        "3-D brain at 3 mm": brain[:180, :216, :180].reshape(60, 3, 72, 3, 60, 3).mean((1, 3, 5)),
        "3-D beads": _points((32, 96, 96), 0.004, 1.3),
    }


def _grain(scene: np.ndarray, rng: Random, down: float, across: float) -> np.ndarray:
    axes = (0, 1) if scene.shape[-1] == 3 else (-2, -1)
    field = ndimage.gaussian_filter(rng.normal(size=scene.shape), (down, across), axes=axes)
    return field / field.std()


def _bytes(values: np.ndarray) -> np.ndarray:
    return values.round().clip(0, 255).astype(np.uint8)


def _jpeg(scene: np.ndarray, rng: Random) -> np.ndarray:
    if scene.ndim == 3 and scene.shape[-1] != 3:
        return np.stack([_jpeg(plane, rng) for plane in scene])
    Image.fromarray(_bytes(rng.normal(scene, 15))).save(file := io.BytesIO(), "JPEG", quality=70)
    return np.array(Image.open(file))


def _specks(scene: np.ndarray, rng: Random) -> np.ndarray:
    chance = rng.random(scene.shape)
    return _bytes(np.where(chance < 0.04, 255 * (chance < 0.02), rng.normal(scene, 6)))


def _rising(scene: np.ndarray, rng: Random) -> np.ndarray:
    return rng.normal(scene, np.linspace(4, 24, len(scene)).reshape(-1, *[1] * (scene.ndim - 1)))


NOISES: dict[str, Callable[[np.ndarray, Random], np.ndarray]] = {
    "faint": lambda scene, rng: rng.normal(scene, 5),
    "white": lambda scene, rng: rng.normal(scene, 25),
    "photons": lambda scene, rng: 12.0 * rng.poisson(scene / 12),
    "coarse": lambda scene, rng: scene + 12 * _grain(scene, rng, 0.8, 0.8),
    "streaked": lambda scene, rng: scene + 12 * _grain(scene, rng, 0, 1.5),
    "speckle": lambda scene, rng: scene * (1 + 0.2 * _grain(scene, rng, 0.5, 0.7)),
    "specks": _specks,
    "clipped": lambda scene, rng: _bytes(rng.normal(scene, 50)),
    "JPEG": _jpeg,
    "rising": _rising,  # down a picture, and along Z
    "mosaic": lambda scene, rng: rng.normal(scene, 10),
}


def _under_filters(scene: np.ndarray) -> np.ndarray:
    """As a sensor sees it through a pattern of colour filters."""
    scene = scene[len(scene) // 2] if scene.ndim == 3 and scene.shape[-1] != 3 else scene
    y, x = np.indices(scene.shape[:2]) % 2
    if scene.ndim == 3:
        scene = np.take_along_axis(scene, (y + x)[..., None], 2)[..., 0]
    return scene * np.take([0.6, 1, 0.45], y + x)


def _error(values: np.ndarray, scene: np.ndarray) -> float:
    return float(np.sqrt(np.mean((values - scene) ** 2)))


def worst(data: Path) -> Iterator[Row]:
    """Error after over error before, with no arguments. The whole table follows the figures."""
    ratios = dict[str, dict[str, float]]()
    unharmed = dict[str, float]()
    for name, scene in scenes(data).items():
        change = _error(gpudiff.denoise(scene.astype(np.float32)), scene.astype(np.float32))
        unharmed[name] = 20 * np.log10(255 / change) if change else np.inf
        ratios[name] = {}
        for kind, add in NOISES.items():
            clean = _under_filters(scene) if kind == "mosaic" else scene
            noisy = add(clean, np.random.default_rng(0))
            ratios[name][kind] = _error(gpudiff.denoise(noisy), clean) / _error(noisy, clean)
    cells = {f"{name}, {kind}": row[kind] for name, row in ratios.items() for kind in row}
    highest = max(cells, key=cells.__getitem__)
    yield Row(f"worst noisy cell ({highest})", cells[highest], 1.0, 0.9, at_most=True)
    yield Row("median noisy cell", float(np.median(list(cells.values()))))
    yield Row(
        "noisy cells that are copied", list(cells.values()).count(1), 0, digits=0, at_most=True
    )
    lowest = min(unharmed, key=unharmed.__getitem__)
    yield Row(f"scenes without noise, against themselves: lowest ({lowest})", unharmed[lowest], 45)
    lines = [["", "none, in dB", *NOISES], ["---"] * (len(NOISES) + 2)]
    for name, row in ratios.items():
        none = "copied" if unharmed[name] == np.inf else f"{unharmed[name]:.0f}"
        lines.append([name, none, *(f"{ratio:.2f}" for ratio in row.values())])
    print("", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")
