"""Clean training pictures: a folder of photographs, four CC0 photographs, and drawings."""

from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

# CC0, shipped with scikit-image. `coffee` is by Rachel Michetti; the textures are from CC0Textures.
CC0 = ("coffee", "brick", "grass", "gravel")
ZOOMS = (1.0, 1.0, 1.0, 0.75, 0.55, 1.5)
DRAWINGS = 36


def load(folder: Path, rng: np.random.Generator) -> list[np.ndarray]:
    """Every picture as float32 RGB on 0..255, photographs at several zooms."""
    photographs = [Image.open(path).convert("RGB") for path in sorted(folder.glob("*.png"))]
    if not photographs:
        raise SystemExit(f"{folder} holds no PNG files; give the folder of the Kodak photographs")
    photographs += [Image.fromarray(getattr(data, name)()).convert("RGB") for name in CC0]
    pictures = [_zoom(np.asarray(p, np.float32), zoom) for p in photographs for zoom in ZOOMS]
    return pictures + [_leaves(rng, photographs) for _ in range(DRAWINGS)]


def crop(pictures: list[np.ndarray], size: int, rng: np.random.Generator) -> np.ndarray:
    """A random patch, turned and recoloured: the photographs alone are too pale and too few."""
    picture = pictures[rng.integers(len(pictures))]
    y, x = (rng.integers(n - size + 1) for n in picture.shape[:2])
    patch = np.rot90(picture[y : y + size, x : x + size], int(rng.integers(4)))
    if rng.random() < 0.5:
        patch = patch[::-1]
    if rng.random() < 0.3:
        patch = patch[..., rng.permutation(3)]
    if rng.random() < 0.6:
        grey = patch.mean(-1, keepdims=True)
        patch = (grey + (patch - grey) * rng.uniform(1, 2.5)) * rng.uniform(0.5, 1.25, 3)
    if rng.random() < 0.3:
        patch = 255 * (patch.clip(0) / 255) ** rng.uniform(0.7, 1.7, 3)
    return patch.clip(0, 255).astype(np.float32)


def _zoom(picture: np.ndarray, zoom: float) -> np.ndarray:
    size = (round(picture.shape[1] * zoom), round(picture.shape[0] * zoom))
    planes = [Image.fromarray(p) for p in picture.transpose(2, 0, 1)]
    return np.stack([np.asarray(p.resize(size, Image.Resampling.LANCZOS)) for p in planes], -1)


def _leaves(rng: np.random.Generator, photographs: list[Image.Image]) -> np.ndarray:
    """Overlapping discs and bars, shaded, striped or textured: the "dead leaves" of a scene."""
    side = 640
    canvas = np.full((side, side, 3), 128, np.float32)
    for radius in np.sort(np.minimum(7 / rng.random(500) ** 0.8, 220))[::-1]:
        cy, cx = rng.integers(side, size=2)
        reach = int(radius * 1.5)
        box = np.s_[
            max(cy - reach, 0) : min(cy + reach, side), max(cx - reach, 0) : min(cx + reach, side)
        ]
        y, x = (np.mgrid[box] - np.array([cy, cx])[:, None, None]) / radius
        angle = rng.uniform(0, np.pi)
        a, b = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        width = rng.uniform(0.05, 1)
        inside = (
            a**2 + (b / width) ** 2 < 1 if rng.random() < 0.6 else (abs(a) < 1) & (abs(b) < width)
        )
        shade = 1 + rng.normal(0, 0.15) * a + rng.normal(0, 0.15) * b**2
        kind = rng.random()
        if kind < 0.35:
            phase = (a + rng.normal(0, 0.2) * b**2) * radius * 2 * np.pi / rng.uniform(5, 18)
            shade = shade + rng.uniform(0.05, 0.5) * np.sin(phase)
        elif kind < 0.7:
            source = photographs[rng.integers(len(photographs))].convert("L")
            texture = np.asarray(source.resize(shade.shape[::-1]), np.float32)
            shade = shade * (1 + (texture - texture.mean()) / 200)
        colour = rng.uniform(20, 240) * (1 - rng.random() * rng.random(3))
        canvas[box][inside] = shade[inside, None] * colour
    return _zoom(canvas.clip(0, 255), rng.uniform(0.45, 0.7))
