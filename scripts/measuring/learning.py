"""`gpudiff learn`: its gain on scenes that it never saw, and its time and memory."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tifffile
from PIL import Image

import gpudiff
from gpudiff.metrics import psnr
from gpudiff.models.model import Model

from . import release
from .against import camera, timed_call
from .programs import python
from .table import Row
from .timing import to_bytes

Pairs = list[tuple[np.ndarray, np.ndarray]]


def _gains(name: str, model: Model, unseen: Pairs, must: float | None, aim: float | None) -> Row:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Some images get the default.
        gains = [
            psnr(clean, gpudiff.denoise(noisy, model=model), peak=255)
            - psnr(clean, gpudiff.denoise(noisy), peak=255)
            for noisy, clean in unseen
        ]
    return Row(f"{name}; the least is {min(gains):.2f}", float(np.mean(gains)), must, aim)


def learnt(data: Path) -> Iterator[Row]:
    """The gain in dB over the default. Every second scene is learnt from."""
    for name, pattern, (ours, theirs), lines in (
        ("cameras", "polyu/*_real.JPG", ("_real", "_mean"), (0.3, 0.7)),
        ("phones", "phones/raw/*", ("/raw/", "/gt/"), (None, None)),
    ):
        paths = sorted(data.glob(pattern))
        scenes = sorted({path.stem.removesuffix("_real").rpartition("_")[0] for path in paths})
        halves: tuple[Pairs, Pairs] = [], []
        for path in paths:
            half = halves[scenes.index(path.stem.removesuffix("_real").rpartition("_")[0]) % 2]
            clean = path.as_posix().replace(ours, theirs)
            half.append((np.array(Image.open(path)), np.array(Image.open(clean))))
        model = gpudiff.learn([pair[0] for pair in halves[0]], [pair[1] for pair in halves[0]])
        yield _gains(f"{len(halves[0])} pairs from {name}", model, halves[1], *lines)
    first, second = (tifffile.imread(data / f"series/confocal-{n}.tif") for n in (1, 2))
    unseen = [(frame.astype(np.float32), second[4:].mean(0)) for frame in second[:4]]
    yield _gains("repeats of one confocal field", gpudiff.learn([first]), unseen, 0.05, 0.3)


def learning() -> Iterator[Row]:
    """The whole command, on 50 pairs of 512 x 512 in colour."""
    with TemporaryDirectory() as name:
        noisy, clean = (Path(name, side) for side in ("noisy", "clean"))
        noisy.mkdir()
        clean.mkdir()
        scene = camera(1024, 1024, strength=0)
        for n in range(50):
            part = scene[10 * n :][:512, 500 - 10 * n :][:, :512]
            noise = np.random.default_rng(n).normal(0, 12, (512, 513, 3))
            Image.fromarray(to_bytes(part + noise[:, 1:] + noise[:, :-1] / 2)).save(
                noisy / f"{n}.png"
            )
            Image.fromarray(part).save(clean / f"{n}.png")
        cost = python("-m", "gpudiff", "learn", noisy, clean, "-o", Path(name, "m.npz"), "--quiet")
    photo = timed_call(camera(3000, 4000), "denoise(image)", release.folder()).seconds
    yield Row("learn, on 50 pairs: seconds", cost.seconds, digits=0)
    name = f"- over those of denoise on 12 megapixels at {release.COMMIT}"
    yield Row(name, cost.seconds / photo, 150, 50, 0, at_most=True)
    yield Row("- peak megabytes", cost.megabytes, 2000, 1000, 0, at_most=True)
