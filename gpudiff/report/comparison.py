"""Measuring two files against each other, or the paired files of two folders."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import metrics
from ..arrays.image import to_floats
from ..batch.discovery import discover
from ..batch.worker import explain
from ..formats.conversion import frames
from ..formats.table import format_of_name
from ..pipeline.viewing import pictures
from ..pipeline.views import pieces


def compare(reference: Path, test: Path, **options: Any) -> Iterator[dict[str, Any]]:
    """A row of measures for each pair of files, or of what went wrong."""
    for name, pair in _pairs(reference, test):
        try:
            yield {
                "file": name,
                **({"error": pair} if isinstance(pair, str) else _measure(*pair, **options)),
            }
        except (ValueError, OSError) as error:
            yield {"file": name, "error": explain(error)}


def _pairs(reference: Path, test: Path) -> Iterator[tuple[str, tuple[Path, Path] | str]]:
    """Files pair up by name, or else by name without the suffix."""
    for path in (reference, test):
        if not path.exists():
            raise ValueError(f"{path} does not exist.")
    if reference.is_dir() != test.is_dir():
        raise ValueError(
            f"Give two files or two folders, but only one of {reference} and {test} is a folder."
        )
    if not reference.is_dir():
        yield str(test), (reference, test)
        return
    references, tests = discover(reference, None), discover(test, None)
    names = {job.input for job in references.jobs}
    stems = {format_of_name(name)[1]: name for name in sorted(names)}
    unused = set(names)
    for name, _ in tests.jobs:
        match = name if name in names else stems.get(format_of_name(name)[1])
        unused.discard(match or "")
        yield (
            name,
            (reference / match, test / name) if match else f"It has no match in {reference}.",
        )
    yield from ((name, f"It has no match in {test}.") for name in sorted(unused))
    yield from references.unreadable + tests.unreadable


def _measure(
    reference: Path,
    test: Path,
    *,
    peak: metrics.Peak,
    fit: bool,
    region: tuple[slice, slice] | None,
    channel_axis: int | str | None,
) -> dict[str, float | None]:
    """Frames count equally, and alpha not at all."""
    a, b = (
        [f for p in pictures(path, channel_axis) for f in frames(p)] for path in (reference, test)
    )
    if [(f.pixels.shape[:2], f.pixels.dtype.str[1:]) for f in a] != [
        (f.pixels.shape[:2], f.pixels.dtype.str[1:]) for f in b
    ]:
        kinds = [f"{len(f)} x {f[0].pixels.shape} {f[0].pixels.dtype}" for f in (a, b)]
        floats = "f" in (a[0].pixels.dtype.kind, b[0].pixels.dtype.kind)
        if not (floats or fit) or len(a) != len(b):
            raise ValueError(
                f"The images must match in size and depth, but are {kinds[0]} and {kinds[1]}."
            )
    clean, other = ([next(pieces(frame, "frames")).values for frame in side] for side in (a, b))
    other = list(map(_fitted, other, clean)) if fit else other
    whole = [np.ma.concatenate([values.ravel() for values in side]) for side in (clean, other)]
    top = float(np.nanmax(whole[0].astype(float))) if peak == "max" else peak or a[0].white
    if fit and not top and clean[0].dtype.kind != "f":
        top = np.iinfo(clean[0].dtype).max
    similar = [
        metrics.ssim(x, y, peak=top, channel_axis=-1)
        for x, y in zip(clean, other, strict=True)
        if min(x.shape[:2]) >= 7
    ]
    height, width = other[0].shape[:2]
    if region and (region[0].stop > height or region[1].stop > width):
        raise ValueError(
            f"The region must lie within the image, which is {width} x {height} pixels."
        )
    mean, deviation = metrics.region_statistics(
        np.ma.concatenate([v[region or ...].ravel() for v in other])
    )
    return {
        "mse": metrics.mse(*whole),
        "psnr": metrics.psnr(*whole, peak=top),
        "ssim": float(np.mean(similar)) if similar else None,
        "mean": mean,
        "std": deviation,
    }


def _fitted(test: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The line is fitted from the reference to the test. Reversed, it would shrink the noise."""
    if test.shape != reference.shape:
        raise ValueError(
            f"The images must match in size, but are {reference.shape} and {test.shape}."
        )
    x, y = to_floats(reference), to_floats(test)
    known = np.isfinite(x + y)
    x_mean, y_mean = (each[known].mean() if known.any() else 0 for each in (x, y))
    shared = np.vdot(x[known] - x_mean, y[known] - y_mean)
    if not shared > 0:
        raise ValueError("The images are too unlike for --fit. They must show the same scene.")
    return x_mean + (y - y_mean) * (np.square(x[known] - x_mean).sum() / shared)
