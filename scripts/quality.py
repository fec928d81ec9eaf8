"""Measure how clean the results are, on public test sets. Exits 1 if a pass line is missed.

    python scripts/quality.py DATA [SECTION ...]

docs/benchmarks.md lists the folders that DATA holds, and where they come from. Gaussian noise is
added in floats and not clipped. Results are clipped to 0..255.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import numpy as np
import tifffile
from measuring.channels import channels
from measuring.learning import learnt
from measuring.scorecard import scorecard
from measuring.stripes import sinograms
from measuring.table import Row, print_table
from measuring.video import against_ffmpeg
from measuring.worst import worst
from PIL import Image
from scipy import ndimage
from skimage import color, feature

import gpudiff
from gpudiff.arrays.image import Facts
from gpudiff.methods.choosing import settings
from gpudiff.report.spots import measure

SIGMAS = (15, 25, 50)
PASS_LINES = {"set12": (32.30, 29.85, 26.55), "mcmaster": (33.8, 31.5, 28.3)}
AIMS = {"set12": (32.50, 30.06, 26.81), "mcmaster": (34.66, 32.35, 29.18)}
# (must, aim)
REAL_LINES = {
    "fmd": (34.84, 35.2),
    "polyu": (38.31, 38.6),
    "phones": (37.42, 38.0),
    "oct": (28.1, 28.5),
}
# (must, aim) at sigma 25
BLIND = {"set12": (30.27, 30.43), "mcmaster": (32.14, 32.35)}
FAST = {"set12": (29.6, 29.97), "mcmaster": (31.4, 31.66)}
# (must, aim) at each quality
JPEG_LINES = {
    "set12": {10: (1.8, 2.3), 30: (1.7, 2.1), 75: (1.35, 1.7), 95: (0, 0.3)},
    "mcmaster": {10: (1.5, 2.2), 30: (1.3, 2.0), 75: (1.0, 1.6), 95: (0, 0.3)},
}


@cache
def load(folder: Path, pattern: str = "*") -> list[np.ndarray]:
    """The images in a folder, in the order of their names."""
    paths = sorted(path for path in folder.glob(pattern) if path.suffix != ".txt")
    if not paths:
        raise SystemExit(f"{folder} holds no images. See docs/benchmarks.md for the test sets.")
    return [np.array(Image.open(path)) for path in paths]


def psnr(clean: np.ndarray, result: np.ndarray) -> float:
    """In dB. An unchanged image counts as 60, so that one of them cannot carry a mean."""
    error = np.mean((clean.astype(float) - result.clip(0, 255)) ** 2)
    return float(10 * np.log10(255**2 / max(error, 255**2 * 1e-6)))


def gaussian(images: list[np.ndarray], sigma: float) -> list[np.ndarray]:
    """Each image with its own seeded noise."""
    rng = np.random.default_rng(0)
    return [(image + rng.normal(0, sigma, image.shape)).astype(np.float32) for image in images]


def score(
    cleans: list[np.ndarray], inputs: list[np.ndarray], method: Callable[..., Any], **options: Any
) -> float:
    """The mean PSNR that a method reaches."""
    pairs = zip(cleans, inputs, strict=True)
    return float(np.mean([psnr(clean, method(image, **options)) for clean, image in pairs]))


def white(data: Path) -> Iterator[Row]:
    """`denoise` on white Gaussian noise."""
    for name, lines in PASS_LINES.items():
        cleans = load(data / name)
        for sigma, line, aim in zip(SIGMAS, lines, AIMS[name], strict=True):
            inputs = gaussian(cleans, sigma)
            given = score(cleans, inputs, gpudiff.denoise, sigma=sigma)
            yield Row(f"{name}, sigma {sigma} given", given, line, aim)
            blind = score(cleans, inputs, gpudiff.denoise)
            yield Row(f"{name}, sigma {sigma} estimated: change", blind - given, -0.15, -0.05)
            if sigma == 25:
                yield Row(f"{name}, sigma 25, no arguments", blind, *BLIND[name])
                yield Row(
                    f"{name}, sigma 25, fast",
                    score(cleans, inputs, gpudiff.denoise, fast=True),
                    *FAST[name],
                )


def _real_pairs(data: Path) -> dict[str, list[list[np.ndarray]]]:
    """Each set's clean pictures, and its noisy ones."""
    return {
        "fmd": [load(data / "fmd" / kind) for kind in ("gt", "raw")],
        "polyu": [load(data / "polyu", f"*_{kind}.JPG") for kind in ("mean", "real")],
        "phones": [load(data / "phones" / kind) for kind in ("gt", "raw")],
        "oct": [load(data / "instruments", f"oct-*-{kind}.png") for kind in ("gt", "raw")],
    }


def real(data: Path) -> Iterator[Row]:
    """`denoise` on the real noise of microscopes, cameras and a scanner of retinas."""
    for name, (cleans, shots) in _real_pairs(data).items():
        line, aim = REAL_LINES[name]
        yield Row(f"{name}, as taken", score(cleans, shots, np.asarray))
        scores = list(map(psnr, cleans, map(gpudiff.denoise, shots)))
        yield Row(f"{name}, no arguments", default := float(np.mean(scores)), line, aim)
        gains = np.subtract(scores, list(map(psnr, cleans, shots)))
        yield Row(f"{name}: least gain", float(gains.min()), 0)
        yield Row(
            f"{name}, fast: change",
            score(cleans, shots, gpudiff.denoise, fast=True) - default,
            -0.4,
        )


def compression(data: Path) -> Iterator[Row]:
    """`batch` on JPEG files: the gain over the file, and what writing a JPEG again keeps."""
    for name, lines in JPEG_LINES.items():
        cleans = load(data / name)
        for quality, (line, aim) in lines.items():
            gains, _ = _gains_on_files(cleans, quality, "png")
            yield Row(f"{name}, quality {quality}: gain", float(gains.mean()), line, aim)
            yield Row("- the least", float(gains.min()), -0.05)
        gains, growth = _gains_on_files(cleans, 30, None)
        yield Row(f"{name}, quality 30, written as JPEG: gain", float(gains.mean()))
        yield Row("- size over the source's", growth)
    cleans = load(data / "mcmaster")
    noisy = [image.round().clip(0, 255).astype(np.uint8) for image in gaussian(cleans, 15)]
    for quality in 30, 75:
        gains, _ = _gains_on_files(cleans, quality, "png", noisy)
        yield Row(f"mcmaster, sigma 15 and then quality {quality}: gain", float(gains.mean()))


def _gains_on_files(
    cleans: list[np.ndarray],
    quality: int,
    format: str | None,
    sources: list[np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """Each picture's gain, and the results' size over the sources'."""
    with TemporaryDirectory() as name:
        (folder := Path(name, "in")).mkdir()
        for n, source in enumerate(sources or cleans):
            Image.fromarray(source).save(folder / f"{n:03}.jpg", quality=quality)
        files = gpudiff.batch.run(folder, Path(name, "out"), format=format).files
        before, after = (
            list(map(psnr, cleans, load(Path(name, side), "[0-9]*"))) for side in ("in", "out")
        )
    growth = sum(f.output_bytes or 0 for f in files) / sum(f.input_bytes or 0 for f in files)
    return np.subtract(after, before), growth


def with_columns(images: list[np.ndarray], sigma: float) -> list[np.ndarray]:
    """Each column has an offset of deviation 8, and each pixel white noise of `sigma`."""
    rng = np.random.default_rng(1)
    return [image + rng.normal(0, 8, image.shape[1]) for image in gaussian(images, sigma)]


def stripes(data: Path) -> Iterator[Row]:
    """`stripes="columns"` on Set12."""
    cleans = load(data / "set12")
    rng = np.random.default_rng(2)
    partial = []
    for clean in cleans:
        top, bottom = np.sort(rng.integers(0, len(clean), (2, clean.shape[1])), 0)
        rows = np.arange(len(clean))[:, None]
        offsets = rng.normal(0, 8, clean.shape[1])
        partial.append(clean + np.where((top <= rows) & (rows < bottom), offsets, 0))
    kinds = {
        "offsets of 8": (with_columns(cleans, 0), 38.5),
        "the same with white noise of 10": (with_columns(cleans, 10), 32.0),
        "gains of 5%": ([c * rng.normal(1, 0.05, c.shape[1]) for c in cleans], None),
        "offsets over part of the height": (partial, None),
        "no stripes": (cleans, 42),
    }
    for name, (inputs, line) in kinds.items():
        before = score(cleans, inputs, np.asarray)
        after = score(cleans, inputs, gpudiff.denoise, stripes="columns")
        yield Row(f"{name}, from {before:.2f}", after, line)


def specks(data: Path) -> Iterator[Row]:
    """`denoise` on salt-and-pepper noise, against the best median filter."""
    cleans = load(data / "set12")
    for sigma, (share, line) in product((0, 10), ((0.05, 10.1), (0.3, 6.9))):
        rng = np.random.default_rng(1)
        inputs = []
        for image in gaussian(cleans, sigma):
            hit = rng.random(image.shape) < share
            salt = rng.random(image.shape) < 0.5
            inputs.append(np.where(hit, 255 * salt, image.round().clip(0, 255)).astype(np.uint8))
        median = max(
            score(cleans, inputs, gpudiff.filters.median, size=size, iterations=passes)
            for size, passes in product((3, 5, 7), (1, 2, 3))
        )
        name = f"set12, {share:.0%} specks" + (f" and sigma {sigma}" if sigma else "")
        gain = score(cleans, inputs, gpudiff.denoise) - median
        yield Row(
            f"{name}: gain over the best median ({median:.2f})",
            gain,
            {0.05: 4.9, 0.3: 5.0}[share] if sigma else line,
        )


def harm(data: Path) -> Iterator[Row]:
    """`denoise` where there is little or nothing to remove."""
    cleans = load(data / "set12")
    pairs = zip(cleans, gaussian(cleans, 5), strict=True)
    gains = [psnr(clean, gpudiff.denoise(image)) - psnr(clean, image) for clean, image in pairs]
    yield Row("set12, sigma 5, no arguments: least gain", min(gains), 0)
    each = [psnr(clean, gpudiff.denoise(clean)) for clean in cleans]
    changed = sum(score < 60 for score in each)
    yield Row(f"set12 as it is, against itself: lowest of the {changed} that change", min(each))
    cleans = load(data / "mcmaster")
    yield Row("clean mcmaster against itself", score(cleans, cleans, gpudiff.denoise), 42, 48)
    for kind, line, aim in (("cid", 45, 60), ("daylight", 39, 45)):
        lowest = min(psnr(c, gpudiff.denoise(c)) for c in load(data / "clean", f"{kind}-*"))
        yield Row(f"clean {kind} against themselves: lowest", lowest, line, aim)
    pairs = zip(cleans := load(data / "clean"), gaussian(cleans, 5), strict=True)
    gains = [psnr(clean, gpudiff.denoise(image)) - psnr(clean, image) for clean, image in pairs]
    yield Row("clean, sigma 5, no arguments: least gain", min(gains), 1.5, 3)


def spots(_: Path) -> Iterator[Row]:
    """The share of a small spot's light that is kept, on a flat ground with white noise."""
    (ground,) = gaussian([np.full((600, 600, 1), 100.0)], 10)
    found = measure(ground, Facts(instrument=True), 10, settings("auto"), "auto")
    for height, share in found.on_even_ground.items() if found else ():
        yield Row(f"light kept by a spot of {height} times the noise", share)


def colour(data: Path) -> Iterator[Row]:
    """Perona-Malik's colour modes, each at its best setting for the whole set."""
    cleans = load(data / "kodak24")
    inputs = gaussian(cleans, 25)
    best = {}
    for mode in ("independent", "coupled", "opponent"):
        tuned = [
            gpudiff.tune(np.vstack(inputs), np.vstack(cleans), color=mode, presmooth=blur).options
            for blur in (0, 0.4, 0.6, 0.9)
        ]
        best[mode] = max(score(cleans, inputs, gpudiff.diffuse, **s) for s in tuned)
        yield Row(f"kodak24, sigma 25, {mode}", best[mode])
    yield Row("opponent over independent", best["opponent"] - best["independent"], 1.5)


def tuning(data: Path) -> Iterator[Row]:
    """`tune` without a clean image, against `tune` with one."""
    cleans = load(data / "set12")
    changes = []
    for clean, image in zip(cleans, gaussian(cleans, 25), strict=True):
        blind, guided = (gpudiff.tune(image, truth).options for truth in (None, clean))
        results = [psnr(clean, gpudiff.diffuse(image, **options)) for options in (blind, guided)]
        changes.append(results[0] - results[1])
    yield Row("set12, sigma 25, tune without a reference: change", float(np.mean(changes)), -0.3)


def brain(data: Path) -> Iterator[Row]:
    """`denoise` on one megavoxel of BrainWeb, inside the head."""
    scan: Any = nibabel.load(data / "brainweb/t1.nii.gz")
    clean = np.asarray(scan.dataobj)[58:122, 44:172, 26:154]
    for share, line, aim in ((0.05, 36.83, 37.2), (0.11, 32.6, 33.2)):
        (image,) = gaussian([clean], 255 * share)
        head = clean > 10
        yield Row(
            f"brainweb, {share:.0%} noise",
            psnr(clean[head], gpudiff.denoise(image)[head]),
            line,
            aim,
        )
        for step in (2, 4):
            deep, flat = (
                psnr(
                    clean[::step][head[::step]],
                    gpudiff.denoise(image[::step], **options)[head[::step]],
                )
                for options in list[dict[str, Any]]([{"spacing": (step, 1, 1)}, {"batch_axis": 0}])
            )
            yield Row(f"- one slice in {step}: gain over the flat model", deep - flat, 0)


def series(data: Path) -> Iterator[Row]:
    """Frames together: the gain over the same frames alone."""

    def gain(clean: np.ndarray, frames: np.ndarray) -> float:
        alone, together = (gpudiff.denoise(frames, axes=f"{a}YXC"[: frames.ndim]) for a in "NT")
        return psnr(clean, together) - psnr(clean, alone)

    shots, cleans = (
        np.reshape(load(data / "fmd" / kind), (-1, 4, 512, 512)) for kind in ("raw", "gt")
    )
    gains = list(map(gain, cleans, shots.astype(np.float32)))
    yield Row("fmd, four exposures: gain", float(np.mean(gains)))
    yield Row("- the least", min(gains), -0.2)
    burst = tifffile.imread(data / "series/confocal-1.tif").astype(np.float32)
    others = np.delete(burst, np.s_[17:33], 0).mean(0)  # on both sides, as the specimen changes
    yield Row("16 confocal frames, against 34 others: gain", gain(others, burst[17:33]), 0)
    for name in ("city", "walk"):
        clip = _clip(data, name)
        yield Row(f"{name}, colour, sigma 20: gain", gain(clip, gaussian([clip], 20)[0]), 0)
        yield Row("- at sigma 90", gain(clip, gaussian([clip], 90)[0]), -0.2)
    rng = np.random.default_rng(0)
    spots = 10 + 1000 * ndimage.gaussian_filter(
        1.0 * (rng.random((32, 128, 128)) < 1e-3), (0, 1.3, 1.3)
    )
    yield Row("blinking spots: gain", gain(spots, rng.poisson(spots).astype(np.float32)), -0.2)


def video(data: Path) -> Iterator[Row]:
    """Two clips as files, against ffmpeg's filters."""
    yield from against_ffmpeg([_clip(data, name) for name in ("city", "walk")])


def _clip(data: Path, name: str) -> np.ndarray:
    return np.stack(
        [np.array(Image.open(data / f"series/{name}/frame{n}.png")) for n in range(1, 17)]
    )


def volume(_: Path) -> Iterator[Row]:
    """`denoise` on a phantom of nested ellipsoids, against a grid of Perona-Malik settings."""
    z, y, x = np.indices((96, 96, 96)) / 48 - 1
    clean = 40 + 160 * (z**2 / 0.8 + y**2 / 0.85 + x**2 / 0.5 < 1)
    clean -= 90 * (z**2 / 0.7 + y**2 / 0.75 + x**2 / 0.42 < 1)
    for (cz, cy, cx), radius, step in (((0, -0.3, 0), 0.25, 40), ((0.2, 0.3, 0.2), 0.12, -50)):
        clean += step * ((z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2 < radius**2)
    for sigma, line in (10, -8.09), (25, -1.53):  # A known limit, which must not grow.
        image = gaussian([clean], sigma)[0]
        grid = product(("exponential", "rational", "tukey"), sigma * np.geomspace(0.2, 3, 12))
        by_hand = max(
            psnr(clean, result)
            for name, kappa in grid
            for _, result in gpudiff.evolve(
                image, (5, 10, 20, 30, 50, 100), kappa=kappa, dt=1 / 7, conductance=name
            )
        )
        gain = psnr(clean, gpudiff.denoise(image)) - by_hand
        yield Row(
            f"phantom, sigma {sigma}: gain over the best by hand ({by_hand:.2f})", gain, line, 0
        )


def f_measure(found: list[np.ndarray], drawn: list[np.ndarray]) -> float:
    """Pooled over images; a pixel matches if one of the other kind lies within 2 pixels."""
    disc = np.hypot(*(np.indices((5, 5)) - 2)) <= 2

    def matched(these: list[np.ndarray], those: list[np.ndarray]) -> float:
        pairs = zip(these, those, strict=True)
        hits = sum((this & ndimage.binary_dilation(that, disc)).sum() for this, that in pairs)
        return hits / max(sum(this.sum() for this in these), 1)

    precision, recall = matched(found, drawn), matched(drawn, found)
    return 2 * precision * recall / (precision + recall or 1)


def edges(data: Path) -> Iterator[Row]:
    """`edges` against the boundaries that people drew, beside Canny at its best fixed setting."""
    inputs = gaussian(load(data / "edges/images"), 25)
    drawn = [image > 0 for image in load(data / "edges/boundaries_png")]
    greys = [color.rgb2gray(image / 255) for image in inputs]
    canny = max(
        f_measure([feature.canny(grey, blur, high / 2, high) for grey in greys], drawn)
        for blur, high in product((1.5, 2, 3), (0.1, 0.15, 0.2, 0.3))
    )
    yield Row("edges, sigma 25: scikit-image's Canny, F-measure", canny, digits=3)
    ours = f_measure([gpudiff.edges(image) for image in inputs], drawn)
    yield Row("edges, sigma 25: defaults, F-measure", ours, max(canny, 0.4), digits=3)


SECTIONS = {
    f.__name__: f
    for f in (
        *(
            scorecard,
            real,
            white,
            compression,
            stripes,
            sinograms,
            learnt,
            specks,
            harm,
            spots,
            brain,
            channels,
        ),
        *(series, video, volume, colour, tuning, edges, worst),
    )
}


def main() -> None:
    """Read the arguments and measure."""
    parser = argparse.ArgumentParser(description="Measure gpudiff's quality, in dB.")
    parser.add_argument("data", type=Path, help="the folder of test sets")
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    rows = (
        row for name in arguments.sections or SECTIONS for row in SECTIONS[name](arguments.data)
    )
    raise SystemExit(0 if print_table(rows) else 1)


if __name__ == "__main__":
    main()
