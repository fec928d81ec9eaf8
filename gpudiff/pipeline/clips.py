"""A video as a source of pieces, and its encoder as their sink, a run of frames at a time.

While one run is denoised, the last is encoded, and chroma is planned while luma is denoised.
If a GPU does that, the whole next run is planned meanwhile.
"""

from collections.abc import Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays.checking import inspect
from ..arrays.image import Facts
from ..backends import progress, selection
from ..backends.threads import Team, check_stopped
from ..formats.video.reading import Clip
from ..formats.video.survey import Survey
from ..formats.video.writing import Output, writing
from ..methods.choosing import Settings
from ..methods.planning import Record
from ..operations.series.plan import WINDOW
from ..settings.naming import as_flags
from . import layers
from .filtering import Piece, PreparedFilter, fitted, prepare
from .runs import Run, Runs

MEMORY = 1_500_000_000  # about the bytes that a clip in progress takes
_RUN_BYTES = 360_000_000  # of a run's layers and their results
_SHORTEST_RUN, _LONGEST_RUN = 8, 64  # frames
_LOOKED_AT = 3  # frames, at the start, the middle and the end of each run
_HALO = WINDOW // 2


@dataclass(frozen=True)
class VideoOptions:
    """What the user asked for a video."""

    settings: Settings
    as_series: bool
    backend: str

    @property
    def guided(self) -> bool:
        """Whether chroma is denoised as part of a colour picture."""
        blind = self.settings.method == "auto" and self.settings.options["sigma"] is None
        return blind and self.settings.options["color"] != "independent"

    @property
    def halo(self) -> int:
        """How many frames on each side of a run help it."""
        return _HALO if self.as_series and self.settings.method == "auto" else 0

    def run_length(self, clip: Clip) -> int:
        """As many frames as memory allows, since longer runs have cleaner backgrounds."""
        frames = _RUN_BYTES // layers.bytes_of_a_frame(clip) - 2 * self.halo
        return int(np.clip(frames, _SHORTEST_RUN, _LONGEST_RUN))

    def runs(self, source: Path, survey: Survey) -> Runs:
        """Those of a file."""
        return Runs(source, survey.frames, self.run_length, self.halo)

    def prepared(self, values: np.ndarray, facts: Facts) -> PreparedFilter:
        """The filter for a layer."""
        image = inspect(values, "auto", axes="TYXC" if self.as_series else "NYXC")
        image = replace(image, facts=facts)
        settings = self.settings
        if self.guided and image.channels == 3:
            settings = replace(settings, options={**settings.options, "color": "rgb"})
        return prepare(Piece(image), fitted(settings, Piece(image)), self.backend)


class _PlannedRun(NamedTuple):
    """Some frames, their planes between those of their neighbours, and a filter for each layer."""

    frames: list[Any]
    planes: list[np.ndarray]
    wanted: slice  # the frames' place in the planes
    filters: Iterator[tuple[layers.Layer, PreparedFilter]]  # Each is planned as it is taken.


def record_if_clean(options: VideoOptions, runs: Runs) -> Record | None:
    """A video's record if it has nothing to remove. This looks at frames from all of it."""
    if options.settings.method != "auto" or options.settings.options["assume_noisy"]:
        return None
    records = []
    clip, each = runs.from_start()
    for run in each:
        check_stopped()
        last = max(len(run.frames) - _LOOKED_AT, 0)
        starts = (0, last // 2, last)
        chosen = {
            min(start + n, len(run.frames) - 1) for start in starts for n in range(_LOOKED_AT)
        }
        frames = [run.frames[n] for n in sorted(chosen)]
        planes = layers.stacked([clip.format.planes(frame) for frame in frames])
        _, first = next(_filters(options, clip, frames, planes))
        found = first.records()
        if not all(record["copied"] for record in found):
            return None
        records += found
    return _typical(records) | {"change": 0.0}


def first_filters(
    options: VideoOptions, source: Path, survey: Survey
) -> tuple[list[PreparedFilter], float]:
    """Those of the first run's layers, and the share of the video that they stand for."""
    with options.runs(source, survey) as runs:
        run = next(_planned_runs(options, *runs.from_start()))
        return [prepared for _, prepared in run.filters], len(run.frames) / survey.frames


def filter_clip(
    options: VideoOptions, runs: Runs, survey: Survey, output: Output
) -> tuple[Record, list[str]]:
    """Write the new video. Returns its record, and notes."""
    records: list[Record] = []
    notes: set[str] = set()
    on_gpu = selection.select(options.backend).name == "cuda"  # A CPU has no time to spare.
    done = 0
    clip, each = runs.from_start()
    with (
        writing(clip, runs.source, survey, output) as writer,
        ThreadPoolExecutor(1) as encoder,
        closing(_planned_runs(options, clip, each)) as planned,
        closing(_ahead(planned) if on_gpu else planned) as ready,
    ):
        encoding: Future[None] = encoder.submit(lambda: None)
        for run in ready:
            length = len(run.frames)
            with progress.part(done, survey.frames, length):
                records.append(_typical(_filter_run(clip, run, notes)))
            encoding.result()
            encoding = encoder.submit(writer.write, run.frames)
            done += length
        encoding.result()
    return _typical(records), [*sorted(notes), *writer.notes]


def _ahead(runs: Iterator[_PlannedRun]) -> Generator[_PlannedRun, None, None]:
    def following() -> _PlannedRun | None:
        with as_flags():
            run = next(runs, None)
            return run and run._replace(filters=iter(list(run.filters)))

    with ThreadPoolExecutor(1) as planner:
        coming = planner.submit(following)
        while run := coming.result():
            coming = planner.submit(following)
            yield run


def _planned_runs(
    options: VideoOptions, clip: Clip, runs: Iterator[Run]
) -> Generator[_PlannedRun, None, None]:
    earlier: list[list[np.ndarray]] = []
    for frames, following in runs:
        own = [clip.format.planes(frame) for frame in frames]
        planes = layers.stacked([*earlier, *own, *map(clip.format.planes, following)])
        wanted = slice(len(earlier), len(earlier) + len(own))
        earlier = [[plane.copy() for plane in each] for each in own[len(own) - options.halo :]]
        yield _PlannedRun(frames, planes, wanted, _filters(options, clip, frames, planes))


def _filters(
    options: VideoOptions, clip: Clip, frames: list[Any], planes: list[np.ndarray]
) -> Iterator[tuple[layers.Layer, PreparedFilter]]:
    facts = Facts(frames="slices", video_error=clip.coding_error(frames))
    fields = layers.fields(planes, interlaced=clip.is_interlaced(frames))
    for field in fields:
        for layer in layers.of(field, clip.format, guided=options.guided):
            yield (
                layer._replace(share=layer.share / len(fields)),
                options.prepared(layer.values, facts),
            )


def _filter_run(clip: Clip, run: _PlannedRun, notes: set[str]) -> list[Record]:
    """Change a run's frames in place, and free its arrays. Returns luma's records."""

    def the_others() -> list[tuple[layers.Layer, PreparedFilter]]:
        with as_flags(), Team(1).member():
            return list(run.filters)

    records: list[Record] = []
    done, waiting = 0.0, [next(run.filters)]
    with ThreadPoolExecutor(1) as planner:
        others = planner.submit(the_others)
        while waiting:
            layer, prepared = waiting.pop(0)
            notes.update(prepared.notes())
            cuts = [
                (run.wanted.start, run.wanted.stop),
                *((0, side) for side in prepared.image.shape),
            ]
            tile = None if prepared.image.time_axis is None else prepared.tiles(cuts)[0]
            result = np.empty_like(layer.values) if records else layer.values.copy("K")
            with progress.part(done, 1, layer.share):
                prepared.apply(tile=tile, target=result)
            records = records or prepared.records(result)
            # The others read luma, so it goes back only now. Each turn gets the same, shorter list.
            waiting = others.result()
            layer.put_back(result, run.wanted)
            done += layer.share
    for frame, *results in zip(run.frames, *(p[run.wanted] for p in run.planes), strict=True):
        frame.make_writable()
        for plane, values in zip(clip.format.planes(frame), results, strict=True):
            plane[...] = values
    run.planes.clear()
    return records


def _typical(records: list[Record]) -> Record:
    """The one of median noise, among those that had any removed."""
    changed = [record for record in records if not record.get("copied")] or records
    chosen = sorted(changed, key=lambda record: record.get("sigma") or 0)[len(changed) // 2]
    return {key: value for key, value in chosen.items() if key != "notes"}
