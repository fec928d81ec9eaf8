"""`gpudiff batch`, from Python."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..files.formats import identify, output_name
from ..files.stacks import Stacking
from ..files.zarr import is_store
from ..methods.presets import choose
from ..settings import parameters as p
from .engine import Schedule, run_folder
from .meter import Meter
from .recipe import Recipe
from .results import FileResult, Summary
from .single import run_file
from .tasks import Filter

__all__ = ["FileResult", "Summary", "run"]


def run(
    source: str | PathLike[str],
    destination: str | PathLike[str],
    *,
    method: str | None = None,
    preset: str | PathLike[str] | None = None,
    stack: str = p.STACK.default,
    axes: str | None = None,
    channel_axis: int | str | None = "auto",
    format: str | None = None,
    quality: int | None = p.QUALITY.default,
    dtype: str | None = p.DTYPE.default,
    allow_loss: bool = False,
    overwrite: bool = False,
    redo: bool = False,
    dry_run: bool = False,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    max_pixels: int = p.MAX_PIXELS.default,
    workers: int | None = p.WORKERS.default,
    memory: float = p.MEMORY.default,
    scheduler: str | None = None,
    backend: str = p.BACKEND.default,
    progress: Callable[[FileResult, int], object] | None = None,
    **options: Any,
) -> Summary:
    """Denoise a folder and its subfolders, keeping names, formats and metadata.

    Given one file, it does what `gpudiff denoise` does; `destination` is then the new file, or a
    folder that exists.

    The arguments are the options of `gpudiff batch`; `options` are the method's, such as `kappa`.
    `progress` is called with each file's result and the number of files. A mistake in the request
    raises ValueError before any work. A file that fails does not raise: see the summary.
    """
    task = Filter(choose(preset, method, options), Stacking.checked(stack, axes))
    recipe = Recipe(task, format, quality, allow_loss, channel_axis, max_pixels, backend, dtype)
    schedule = Schedule(overwrite, dry_run, include, exclude, workers, memory, scheduler, redo)
    source, destination = Path(source), Path(destination)
    if not (source.is_file() or is_store(source)):
        return run_folder(recipe, source, destination, schedule, progress)
    if destination.is_dir() and not is_store(destination):
        destination /= output_name(source.name, identify(source)[0], recipe.format)
    summary = run_file(recipe, source, destination, schedule, Meter.unseen())
    if progress:
        progress(summary.files[0], 1)
    return summary
