"""Warnings about a request, once its files are done."""

from .recipe import Recipe
from .results import FileResult
from .tasks import Filter


def advice(recipe: Recipe, files: list[FileResult], idle: list[dict[str, str]]) -> list[str]:
    """`idle` has, for each file, the flags that had no effect on it, and why."""
    flags = (flag for flag in (idle[0] if idle else ()) if all(flag in each for each in idle))
    warnings = [f"{flag} had no effect: {idle[0][flag]}." for flag in flags]
    if not isinstance(recipe.task, Filter):
        return warnings
    done = [file for file in files if file.status == "done"]
    alone = [f.input for f in done if all(r.get("stack") != "series" for r in f.parameters)]
    if recipe.stacking.stack == "series" and 0 < len(alone) < len(done):
        more = f" and {len(alone) - 1} more" if len(alone) > 1 else ""
        warnings.append(
            f"{min(alone)}{more} joined no series, and went alone. The files of a series have one "
            "size and type, and names that differ only in their numbers."
        )
    timed = [
        f.input
        for f in done
        if any(r.get("time_axis") and not r.get("copied") for r in f.parameters)
    ]
    if timed and recipe.task.choice.method == "auto" and recipe.stacking.stack == "auto":
        warnings.append(
            f"{min(timed)} has a time axis, and each time point was denoised alone. "
            "--stack series uses them together, and removes more noise."
        )
    return [*recipe.task.choice.warnings, *warnings]
