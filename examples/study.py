"""Tune every method on two kinds of noise at three contrasts. Prints PSNR, and draws the results.

    python examples/study.py OUT_FOLDER

Needs scikit-image and the extra `report`.
"""

import sys
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import gpudiff
from gpudiff import filters, metrics

NOISES = ("gaussian", "salt-and-pepper")
CONTRASTS = {"low": 0.5, "normal": 1.0, "high": 1.5}
DIFFUSIONS: dict[str, dict[str, Any]] = {
    "perona-malik": {},
    "tv": {"conductance": "charbonnier", "scheme": "central"},
    "heat": {"conductance": "linear"},
}


def every_method(noisy: np.ndarray, clean: np.ndarray) -> dict[str, np.ndarray]:
    """Each method's best result. Only `auto` does not see the clean image."""

    def best(function: Callable[..., np.ndarray], **grid: Any) -> np.ndarray:
        grid |= {"size": (3, 5, 7), "iterations": (1, 2, 3)}
        choices = (dict(zip(grid, values, strict=True)) for values in product(*grid.values()))
        results = (function(noisy, **options) for options in choices)
        return min(results, key=lambda result: metrics.mse(clean, result))

    results = {"input": noisy, "auto": gpudiff.denoise(noisy)}
    for name, fixed in DIFFUSIONS.items():
        results[name] = gpudiff.diffuse(noisy, **gpudiff.tune(noisy, clean, **fixed).options)
    return results | {
        "median": best(filters.median),
        "trimmed-mean": best(filters.trimmed_mean, alpha=(0.1, 0.25, 0.4)),
        "sigma": best(filters.sigma, sigma=(15, 25, 40, 80)),
        "snn": best(filters.snn_mean),
    }


def draw(results: dict[str, np.ndarray], clean: np.ndarray, path: Path) -> None:
    """The same detail of each result, with the whole result's PSNR."""
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    for axes, (name, image) in zip(
        figure.subplots(2, 5).flat, ({"clean": clean} | results).items(), strict=True
    ):
        axes.imshow(image[50:146, 60:156], "gray", vmin=0, vmax=255, interpolation="nearest")
        axes.set_title(name if image is clean else f"{name}, {metrics.psnr(clean, image):.1f} dB")
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def main(folder: Path) -> None:
    """Run the study."""
    folder.mkdir(parents=True, exist_ok=True)
    photograph, columns = data.camera()[50:306, 130:386], {}
    for kind, (level, contrast) in product(NOISES, CONTRASTS.items()):
        clean = gpudiff.add_noise(photograph, "none", contrast=contrast)
        results = every_method(gpudiff.add_noise(clean, kind, seed=0), clean)
        draw(results, clean, folder / f"{kind}-{level}.png")
        columns[f"{kind}, {level}"] = {name: metrics.psnr(clean, u) for name, u in results.items()}
    print("| PSNR (dB) |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for name in results:
        print(f"| {name} |", " | ".join(f"{column[name]:.1f}" for column in columns.values()), "|")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit("usage: python examples/study.py OUT_FOLDER")
    main(Path(sys.argv[1]))
