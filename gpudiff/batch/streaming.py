"""Zarr to Zarr, a tile at a time, for data that is larger than memory."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import BackendError, progress
from ..formats import zarr as layouts
from ..formats.document import FileError, SizeCheck, optional_library
from ..formats.limits import check_pixels
from ..pipeline import staging, stores
from ..pipeline.filtering import Piece, PreparedFilter, fitted, prepare
from ..settings.parameters import MAX_PIXELS
from .recipe import Recipe
from .results import Details
from .tasks import Filter

_JOURNAL = ".gpudiff-journal"


class Journal:
    """Which tiles of a partial store are written. Its first line identifies the request."""

    def __init__(self, folder: Path, request: str) -> None:
        self.path = folder / _JOURNAL
        lines = self.path.read_text("ascii", "replace").split("\n") if self.path.is_file() else []
        self.resumes = lines[:1] == [request]
        self._done = set(lines[1:-1]) if self.resumes else set()
        self._request = request

    def begin(self) -> None:
        """Record that the store is ready for its tiles."""
        self.path.write_text(f"{self._request}\n", "ascii")

    def once(self, key: object, work: Callable[[], None]) -> None:
        """Do and record some work, unless an earlier run did it."""
        if (line := ascii(key)) not in self._done:
            work()
            with self.path.open("a", encoding="ascii") as file:
                file.write(f"{line}\n")


def open_store(recipe: Recipe, source: Path) -> list[tuple[layouts.Multiscale, Any]]:
    """Each image of a store, and the array of its full size."""
    zarr, _ = (optional_library(name, "Zarr", "dask") for name in ("zarr", "dask.array"))
    if recipe.format:
        raise FileError(
            "A Zarr store is written only as Zarr. Leave out --format, or --exclude the store."
        )
    if not (images := layouts.images(source)):
        raise FileError(
            "It is a Zarr group that holds no image: no array of numbers with 2 or more axes."
        )
    arrays = [zarr.open_array(source / image.levels[0], mode="r") for image in images]
    if recipe.max_pixels != MAX_PIXELS.default:  # The default is a limit on memory.
        check_pixels(sum(array.size for array in arrays), recipe.max_pixels)
    for image, array in zip(images, arrays, strict=True):
        _filtering(recipe).image(image, array)
    return list(zip(images, arrays, strict=True))


def first_filter(recipe: Recipe, source: Path) -> tuple[PreparedFilter, int]:
    """That of a store's first image, and how many values all its images have."""
    images, options = open_store(recipe, source), _filtering(recipe)
    piece = Piece(next(options.image(*images[0])[0].items()), images[0][0].spacing)
    prepared = prepare(piece, fitted(options.settings, piece), options.backend)
    return prepared, sum(array.size for _, array in images)


def _filtering(recipe: Recipe) -> stores.StoreOptions:
    assert isinstance(recipe.task, Filter)
    return stores.StoreOptions(
        recipe.task.choice, recipe.stacking, recipe.channel_axis, recipe.backend
    )


def stream(
    recipe: Recipe, source: Path, target: Path, reserve: SizeCheck | None = None
) -> tuple[Path, Details]:
    """Filter a store into a folder beside `target`, with the same chunks, codecs and attributes."""
    images = open_store(recipe, source)
    records = []
    import zarr

    if reserve:
        reserve(sum(array.size for _, array in images), stores.TILE_BYTES)
    folder = staging.partial_folder(target)
    journal = Journal(folder, _request(recipe, source))
    try:
        if not journal.resumes:
            shutil.rmtree(folder, ignore_errors=True)
            levels = [level for image, _ in images for level in image.levels]
            layouts.copy_skeleton(source, folder, levels, floats=bool(recipe.dtype))
            journal.begin()
        for n, (image, stored) in enumerate(images):
            arrays = [zarr.open_array(folder / level, mode="r+") for level in image.levels]
            with progress.part(n, len(images)):
                records += stores.filter_store(
                    _filtering(recipe), image, stored, arrays[0], journal.once
                )
            for k, (larger, smaller) in enumerate(pairwise(arrays)):
                factors = np.divide(image.scales[k + 1], image.scales[k])
                stores.fill_level(larger, smaller, factors, image.levels[k + 1], journal.once)
    except Exception as error:
        # Only what the system refused, such as room on the disk, may go further in another run.
        if isinstance(error, OSError) and error.errno:
            raise staging.WriteError(target, error) from error
        shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, ValueError | MemoryError | BackendError):
            raise
        raise FileError(
            f"A chunk of it is damaged: {error}. Copy it again from its source."
        ) from error
    journal.path.unlink()
    notes = [note for record in records for note in record.pop("notes", ())][:1]
    return folder, Details(records, notes, recipe.idle_flags(None, "", records))


def _request(recipe: Recipe, source: Path) -> str:
    """Changes when the settings or any of the source's files do."""
    digest = hashlib.sha256(
        json.dumps([recipe.history(), recipe.settings(), stores.TILE_BYTES]).encode()
    )
    for path in sorted(source.rglob("*")):
        found = path.stat()
        digest.update(
            os.fsencode(f"{path.relative_to(source)} {found.st_size} {found.st_mtime_ns}")
        )
    return digest.hexdigest()
