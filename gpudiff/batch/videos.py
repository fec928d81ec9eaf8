"""One video, from its source to a temporary output."""

from contextlib import suppress
from pathlib import Path
from typing import IO

from ..formats.document import FileError, SizeCheck
from ..formats.limits import check_pixels
from ..formats.video import containers
from ..formats.video.survey import Survey, survey
from ..formats.video.writing import Output
from ..methods.planning import Record
from ..pipeline import clips, staging
from ..settings.parameters import MAX_PIXELS
from .meter import COPIES
from .recipe import Recipe
from .results import Details
from .tasks import Filter


def count_frames(path: Path) -> int:
    """By its header, for a bar of progress. A video that cannot be opened has none."""
    with suppress(FileError, OSError), containers.opened(path) as container:
        stream = containers.moving_pictures(container)[0]
        seconds = (container.duration or 0) / containers.library().time_base
        return int(stream.frames or round(seconds * (stream.average_rate or 0)))
    return 0


def check(recipe: Recipe, source: Path) -> Survey:
    """Raise the errors that can be known without decoding."""
    if recipe.stacking.stack == "volume" or recipe.stacking.axes:
        raise FileError("A video is a series, or frames. Leave out --stack volume and --axes.")
    found = survey(source)
    # The default is a limit on memory, which does not grow with a video's length.
    frames = 1 if recipe.max_pixels == MAX_PIXELS.default else found.frames
    check_pixels(frames * found.pixels, recipe.max_pixels)
    return found


def options_of(recipe: Recipe) -> clips.VideoOptions:
    """What a recipe asks for a video."""
    assert isinstance(recipe.task, Filter)
    return clips.VideoOptions(recipe.task.choice, recipe.stacking.stack != "frames", recipe.backend)


def stream(
    recipe: Recipe, source: Path, target: Path, reserve: SizeCheck | None
) -> tuple[Path, Details]:
    """Filter a video into a temporary file beside `target`, whose suffix chooses the container."""
    found = check(recipe, source)
    if reserve:
        reserve(found.frames * found.pixels, clips.MEMORY // COPIES)
    options = options_of(recipe)
    suffix = target.suffix.lower()
    ends = {containers.CONTAINERS[each] for each in (suffix, source.suffix.lower())}
    same = len(ends) == 1 and not recipe.quality
    record: Record | None = None
    notes: list[str] = []

    def write(file: IO[bytes]) -> None:
        nonlocal record, notes
        with options.runs(source, found) as runs:
            if same and (record := clips.record_if_clean(options, runs)):
                staging.copy_into(source, file)
            else:
                fast = bool(options.settings.options.get("fast"))
                output = Output(file, suffix, recipe.quality, recipe.history(), fast)
                record, notes = clips.filter_clip(options, runs, found, output)
                record |= {"rewritten": True} if record.get("copied") else {}

    temporary = staging.stage(target, write)
    assert record
    if recipe.format or recipe.dtype:
        notes.append("It stays a video: --format and --dtype are for pictures.")
    return temporary, Details([record | {"frames": found.frames}], notes, {})
