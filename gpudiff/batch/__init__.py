"""`gpudiff batch`, from Python."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..settings import parameters as p
from ..settings.presets import choose
from .engine import Schedule, run_folder
from .recipe import Recipe
from .results import FileResult, Summary
from .tasks import Filter

__all__ = ["FileResult", "Summary", "run"]


def run(
    source: str | PathLike[str],
    destination: str | PathLike[str],
    *,
    method: str | None = None,
    preset: str | PathLike[str] | None = None,
    stack: str = p.STACK.default,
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

    The arguments are the options of `gpudiff batch`; `options` are the method's, such as `kappa`.
    `progress` is called with each file's result and the number of files. A mistake in the request
    raises ValueError before any work. A file that fails does not raise: see the summary.
    """
    task = Filter(choose(preset, method, options), stack)
    recipe = Recipe(task, format, quality, allow_loss, channel_axis, max_pixels, backend, dtype)
    schedule = Schedule(overwrite, dry_run, include, exclude, workers, memory, scheduler, redo)
    return run_folder(recipe, Path(source), Path(destination), schedule, progress)
