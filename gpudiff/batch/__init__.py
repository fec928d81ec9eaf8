"""`gpudiff batch`, from Python."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..formats.table import identify, is_read_as_video, output_name
from ..formats.zarr import is_store
from ..methods.presets import choose
from ..pipeline.stacks import Stacking
from ..settings import parameters as p
from .engine import Schedule, run_file, run_folder
from .meter import Meter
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
    axes: str | None = None,
    channel_axis: int | str | None = "auto",
    format: str | None = None,
    quality: int | None = p.QUALITY.default,
    dtype: str | None = p.DTYPE.default,
    allow_loss: bool = False,
    overwrite: bool = False,
    redo: bool = False,
    dry_run: bool = False,
    mirror: bool = False,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    limit: int | None = p.LIMIT.default,
    max_pixels: int = p.MAX_PIXELS.default,
    workers: int | None = p.WORKERS.default,
    memory: float = p.MEMORY.default,
    scheduler: str | None = None,
    backend: str = p.BACKEND.default,
    progress: Callable[[FileResult, int], object] | None = None,
    **options: Any,
) -> Summary:
    """Denoise a folder and its subfolders, keeping names, formats and metadata.

    Parameters
    ----------
    source, destination : path
        Two folders. Given one file, it does what `gpudiff denoise` does; `destination` is then the
        new file, or a folder that exists.
    method : str, optional
        Left out, "auto", or the method that the options belong to.
    preset : path, optional
        A JSON file with a method and its options. Those given here win.
    stack : str
        Take a stack as a "volume", as separate "frames" or as a "series" in time. "auto" goes by
        the file.
    axes, channel_axis
        As in `gpudiff.diffuse`, for files that do not name their axes.
    format : str, optional
        Convert to this, such as "png".
    quality : int, optional
        From 1 to 100, for lossy formats.
    dtype : str, optional
        "float32" writes floats, in the same units.
    allow_loss : bool
        Convert even if depth, alpha or frames are lost.
    overwrite : bool
        Replace files that gpudiff has no record of writing.
    redo : bool
        Process finished files again.
    dry_run : bool
        Read and plan each file, estimate the run's time and disk space, and write nothing.
    mirror : bool
        Also copy the files that are no images, and keep every file's date.
    include, exclude : sequence of str
        Patterns such as "*.tif", for names or relative paths.
    limit : int, optional
        Do only so many files or stacks, spread over the folder. The next run does the rest.
    max_pixels : int
        Refuse files of more pixels, over all their frames.
    workers : int, optional
        Files in progress at once. Left out, one a core.
    memory : float
        Megabytes that the files in progress may take together.
    scheduler : str, optional
        A Dask cluster's address.
    backend : str
        As in `gpudiff.diffuse`.
    progress : callable, optional
        It is called with each file's result and the number of files.
    **options
        The method's, such as `strength` or `kappa`.

    Returns
    -------
    Summary
        A file that fails does not raise: see its `FileResult` there. A mistake in the request
        raises ValueError before any work.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/a.npy", np.eye(8))
    ...     run(f"{folder}/a.npy", f"{folder}/b.npy", kappa=1).count("done")
    1
    """
    task = Filter(choose(preset, method, options), Stacking.checked(stack, axes))
    recipe = Recipe(task, format, quality, allow_loss, channel_axis, max_pixels, backend, dtype)
    schedule = Schedule(
        overwrite, dry_run, include, exclude, workers, memory, scheduler, redo, limit, mirror
    )
    source, destination = Path(source), Path(destination)
    if not (source.is_file() or is_store(source)):
        return run_folder(recipe, source, destination, schedule, progress, Meter())
    if destination.is_dir() and not is_store(destination):
        wanted = None if is_read_as_video(source) else recipe.format
        destination /= output_name(source.name, identify(source)[0], wanted)
    return run_file(recipe, source, destination, schedule, progress, Meter())
