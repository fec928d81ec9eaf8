"""Finding the scenes to learn from, in folders or in lists of arrays. Each is read when needed."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Image
from ..batch.discovery import discover
from ..formats.table import is_read_as_video
from ..formats.video.reading import opening
from ..pipeline import views
from ..pipeline.stacks import Stacking
from ..pipeline.viewing import document_of

MOST_REPEATS, _MOST_PIECES = 32, 4  # that are taken of a scene
WHAT_TO_RECORD = (
    "Record each scene at least twice, better eight times, with the same settings, and save its "
    "exposures as one stack or in one subfolder. Or add a long exposure of each scene, as the "
    "second argument."
)


class Recording(NamedTuple):
    """Exposures of one image or volume, and perhaps a clean one."""

    exposures: Iterable[Image]
    clean: Image | None
    spacing: tuple[float, ...] | None


class Scene(NamedTuple):
    """What is held out as a whole. It has a recording for each channel that is taken alone."""

    name: str
    read: Callable[[], list[Recording]]


@dataclass(frozen=True)
class Reading:
    """What the axes of the files or arrays are."""

    stacking: Stacking
    channel_axis: int | str | None
    spacing: tuple[float, ...] | None

    def of_array(self, array: Any, *, repeats: bool = False) -> Image:
        """The user's axes are those of one exposure."""
        axes, axis = self.stacking.axes, self.channel_axis
        if not repeats:
            return inspect(array, axis, None, axes)
        axis = axis + 1 if isinstance(axis, int) and axis >= 0 else axis
        return inspect(array, axis, None if axes else 0, axes and "N" + axes)

    def of_file(self, path: Path, *, repeats: bool = False) -> list[tuple[Image, Any]]:
        """Its images, or its stacks of `repeats`, each with its spacing."""
        axes = self.stacking.axes
        video = is_read_as_video(path)
        document = opening(path) if video else document_of(path, self.channel_axis, axes)
        stacking = replace(self.stacking, stack="series") if repeats else self.stacking
        return [
            (view.image().frames_apart(), self.spacing or view.spacing)
            for view in views.all_of(document, stacking)
            if view.values.dtype.kind in "uif"
        ]


def find(noisy: Any, clean: Any, reading: Reading) -> tuple[list[Scene], list[str]]:
    """The scenes, and notes on what was passed over."""
    paths = [isinstance(each, str | PathLike) for each in (noisy, clean) if each is not None]
    if not any(paths):
        return _of_arrays(noisy, clean, reading), []
    if not all(paths):
        raise ValueError("noisy and clean must both be folders, or both be lists of arrays.")
    if clean is None:
        return list(_repeats_in(Path(noisy), reading)), []
    ours, theirs = _files(Path(noisy)), _files(Path(clean))
    if Path(noisy).is_file() and Path(clean).is_file():
        theirs = dict(zip(ours, theirs.values(), strict=True))
    if not (names := [name for name in ours if name in theirs]):
        raise ValueError(
            f"No file in {noisy} has a namesake in {clean}, such as {min(ours)} and {min(theirs)}. "
            "Give each clean image the name of its noisy one. Their suffixes may differ."
        )
    lone = sorted(ours.keys() ^ theirs.keys())
    notes = [f"Passed over {len(lone)} files with no namesake, such as {lone[0]}."] if lone else []
    return [Scene(n, partial(_pair_of_files, ours[n], theirs[n], reading)) for n in names], notes


def _of_arrays(noisy: Any, clean: Any, reading: Reading) -> list[Scene]:
    noisy, clean = (
        each if each is None or isinstance(each, Sequence) else [each] for each in (noisy, clean)
    )
    if not noisy or (clean is not None and len(clean) != len(noisy)):
        counts = f"{len(noisy or ())} noisy and {len(clean or ())} clean ones"
        raise ValueError(f"Give some noisy images, and one clean image for each, not {counts}.")

    def repeats(stack: Any) -> list[Recording]:
        if isinstance(stack, Sequence):
            return [Recording(map(reading.of_array, stack[:MOST_REPEATS]), None, reading.spacing)]
        if np.ndim(stack) < 3 or (np.ndim(stack) == 3 and stack.shape[-1] <= 4):
            return [Recording([reading.of_array(stack)], None, reading.spacing)]
        return [_repeats(reading.of_array(stack, repeats=True), reading.spacing)]

    def pair(*arrays: Any) -> list[Recording]:
        return _pairs(*([(reading.of_array(each), reading.spacing)] for each in arrays))

    if clean is None:
        return [Scene(f"scene {n}", partial(repeats, stack)) for n, stack in enumerate(noisy)]
    # Pairs that share their clean array show one scene.
    first: dict[int, int] = {}
    numbers = [first.setdefault(id(each), n) for n, each in enumerate(clean)]
    each = zip(numbers, noisy, clean, strict=True)
    return [Scene(f"pair {n}", partial(pair, *arrays)) for n, *arrays in each]


def _files(place: Path) -> dict[str, Path]:
    """By their names without suffixes."""
    if place.is_file():
        return {place.stem: place}
    if not place.exists():
        raise ValueError(f"{place} does not exist.")
    found = discover(place, None, streams=True)
    names = [*(job.input for job in found.jobs), *(name for name, _ in found.unreadable)]
    stems = (str(PurePosixPath(name.removesuffix(".gz")).with_suffix("")) for name in names)
    return {stem: place / name for stem, name in zip(stems, names, strict=True)}


def _pair_of_files(noisy: Path, clean: Path, reading: Reading) -> list[Recording]:
    return _pairs(reading.of_file(noisy), reading.of_file(clean))


def _pairs(noisy: list[tuple[Image, Any]], clean: list[tuple[Image, Any]]) -> list[Recording]:
    """One clean image may serve a whole stack of noisy ones."""
    found = []
    if len(clean) not in (1, len(noisy)):
        raise ValueError(f"It holds {len(noisy)} noisy images, and {len(clean)} clean ones.")
    for n, (row, spacing) in enumerate(noisy):
        ours, theirs = list(row.items()), list(clean[n % len(clean)][0].items())
        if len(theirs) not in (1, len(ours)):
            raise ValueError(f"It holds {len(ours)} noisy frames, and {len(theirs)} clean ones.")
        found += [Recording([one], theirs[m % len(theirs)], spacing) for m, one in enumerate(ours)]
    return some(found, _MOST_PIECES)


def _repeats(row: Image, spacing: Any) -> Recording:
    return Recording(list(islice(row.items(), MOST_REPEATS)), None, spacing)


def _repeats_in(place: Path, reading: Reading) -> Iterator[Scene]:
    def stack(path: Path) -> list[Recording]:
        return [_repeats(*row) for row in some(reading.of_file(path, repeats=True), _MOST_PIECES)]

    def files(paths: list[Path]) -> list[Recording]:
        """If they are stacks in time themselves, each is a recording."""
        first = reading.of_file(paths[0])
        if first and first[0][0].batch_axes:
            return some([each for path in some(paths, _MOST_PIECES) for each in stack(path)], 8)

        def exposures(n: int) -> Iterator[Image]:
            for path in paths[:MOST_REPEATS]:
                yield from (image for image, _ in reading.of_file(path)[n : n + 1])

        return [Recording(exposures(n), None, first[n][1]) for n in some(range(len(first)), 4)]

    folders = defaultdict(list)
    for name, path in _files(place).items():
        folders[str(PurePosixPath(name).parent)].append((name, path))
    for folder, members in folders.items():
        if folder == "." or len(members) == 1:
            yield from (Scene(name, partial(stack, path)) for name, path in members)
        else:
            yield Scene(folder, partial(files, [path for _, path in members]))


def some(items: Sequence[Any], most: int) -> list[Any]:
    """At most so many, evenly spread."""
    count = min(len(items), most)
    return [items[(2 * n + 1) * len(items) // (2 * count)] for n in range(count)]
