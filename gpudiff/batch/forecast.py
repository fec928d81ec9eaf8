"""What a run would do to each file, and about how much time and disk space that would take."""

import shutil
import time
from collections.abc import Iterable, Iterator
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import scratch
from ..backends import progress
from ..backends.tiling import Tile, select
from ..formats.document import Document
from ..formats.table import FORMATS
from ..methods.planning import Record
from ..pipeline import clips, documents, staging
from ..pipeline.filtering import PreparedFilter
from ..pipeline.views import count_pieces
from . import videos, worker
from .manifest import stamp_unread
from .recipe import Recipe
from .results import size_in_words
from .tasks import Filter
from .units import Unit

_TIMED_PIXELS, _TIMED_SLICES = 400_000, 12  # of a part
_CODING = 2.0  # times the time of reading, for reading and writing
# A result's bytes: over those of a JPEG that is deblocked, and for each value in a lossy format.
_DEBLOCKED, _LOSSY = 2.5, 0.15


class Forecast(NamedTuple):
    """For one file."""

    parameters: list[Record]
    seconds: float
    size: int


class Forecaster:
    """It reads and plans every file, and times each kind of plan once, on a small part."""

    def __init__(self, recipe: Recipe, source: Path, destination: Path, workers: int) -> None:
        self._workers = workers  # that share the reading, the planning and the writing
        self._recipe, self._source, self._destination = recipe, source, destination
        self._rates: dict[object, float] = {}

    def of(self, unit: Unit) -> dict[str, Forecast | str]:
        """For each of its files: the forecast, or why it would fail. This writes nothing."""
        found: dict[str, Forecast | str] = {}
        first, target = unit.jobs[0].input, self._destination / unit.jobs[0].output
        with worker.failing(found, *(job.input for job in unit.jobs)), scratch.beside(target):
            staging.check_writable(target)
            if unit.video or (self._source / first).is_dir():
                return {first: self._of_a_stream(self._source / first, video=unit.video)}
            started = time.perf_counter()
            for stack in worker.stacks(self._recipe, self._source, unit, None, found):
                seconds = _CODING * (time.perf_counter() - started) / self._workers
                with worker.failing(found, *stack.members):
                    records, work = self._planned(self._filters(stack.whole))
                    count = len(stack.members)
                    for n, (name, document) in enumerate(stack.members.items()):
                        own = worker.records_of(records, n, count)
                        size = self._size(self._source / name, document, own)
                        found[name] = Forecast(own, (seconds + work) / count, size)
                started = time.perf_counter()
        return found

    def _filters(self, document: Document) -> Iterator[PreparedFilter]:
        recipe = self._recipe
        count_pieces(document, recipe.stacking)  # It raises what the run would.
        if isinstance(recipe.task, Filter):
            yield from documents.filters(
                document, recipe.task.choice, recipe.stacking, recipe.backend
            )

    def _of_a_stream(self, path: Path, *, video: bool) -> Forecast:
        """A video is judged by its first frames, and a Zarr store by its first image."""
        recipe = self._recipe
        if video:
            survey = videos.check(recipe, path)
            filters, share = clips.first_filters(videos.options_of(recipe), path, survey)
        else:
            from .streaming import first_filter

            prepared, values = first_filter(recipe, path)
            filters, share = [prepared], prod(prepared.image.array.shape) / values
        records, seconds = self._planned(filters)
        return Forecast(records[:1], seconds / share, stamp_unread(path).size)

    def _planned(self, filters: Iterable[PreparedFilter]) -> tuple[list[Record], float]:
        records, seconds, started = [], 0.0, time.perf_counter()
        for prepared in filters:
            seconds += (time.perf_counter() - started) / self._workers
            records += (own := prepared.records(advise=False))
            for item, record in zip(prepared.items(), own, strict=False):
                if not (record.get("copied") or "left_alone" in record):
                    seconds += self._rate(item, record) * prod(item.image.array.shape)
            started = time.perf_counter()
        return records, seconds

    def _rate(self, item: PreparedFilter, record: Record) -> float:
        """Seconds for each value."""
        image = item.image
        # A series is planned for all of its frames, so only its height and width are cut.
        sizes = [image.array.shape[axis] for axis in image.plan_axes]
        stack = (
            sizes[:-2]
            if image.time_axis is not None
            else [min(n, _TIMED_SLICES) for n in sizes[:-2]]
        )
        side = max(round((_TIMED_PIXELS / prod(stack)) ** 0.5), 32)
        part = tuple(slice(0, n) for n in (*stack, *(min(n, side) for n in sizes[-2:])))
        scale = prod(each.stop for each in part).bit_length() // 2  # Small images cost more.
        key = record.get("model"), record.get("color"), len(sizes), scale
        if key not in self._rates:
            values = np.asanyarray(select(image.array, image.with_channels(part, slice(None))))
            for _ in range(2):  # The first run also checks the kernels.
                started = time.perf_counter()
                with progress.listening(None):
                    item.apply(values, tile=Tile(part, part, part))
            self._rates[key] = (time.perf_counter() - started) / values.size
        return self._rates[key]

    def _size(self, path: Path, document: Document, records: list[Record]) -> int:
        recipe, size = self._recipe, stamp_unread(path).size
        values = sum(picture.pixels.size for picture in document.pictures)
        if recipe.dtype:
            return 4 * values
        if recipe.format not in (None, document.format):
            stored = sum(picture.pixels.nbytes for picture in document.pictures)
            return round(_LOSSY * values) if FORMATS[recipe.format or ""].lossy else stored
        deblocked = FORMATS[document.format].lossy and any(r.get("jpeg") for r in records)
        return round(size * _DEBLOCKED) if deblocked else size


def lack_of_space(destination: Path, needed: int) -> list[str]:
    """A warning, if the destination's disk has less than so many bytes free."""
    folder = next(
        path for path in (destination.absolute(), *destination.absolute().parents) if path.exists()
    )
    if needed <= (free := shutil.disk_usage(folder).free):
        return []
    return [
        f"The results need about {size_in_words(needed)}, and the disk of {destination} has "
        f"{size_in_words(free)} free. If it fills, make room and run the same command again."
    ]
