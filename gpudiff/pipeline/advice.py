"""Flags that the default never assumes. A summary names one if it helped in a trial on a sample."""

from dataclasses import replace

import numpy as np

from ..arrays.image import Image
from ..arrays.sampling import take
from ..methods.choosing import Settings
from ..methods.denoising import joint_plan
from ..methods.planning import Record
from ..methods.restoring import DenoiseOptions, PlanWithEstimates

MANY_CHANNELS = 6
_LINES, _RUN = 48, 192  # across the stripes, and the length of each
_ABOVE_CHANCE = 2.5
_WORTH_A_FLAG = 0.8  # the most squared error that a trial may leave, over that without the flag


def suggest(record: Record, flag: str) -> None:
    """Add a flag to those that a record names."""
    record.setdefault("suggested", []).append(flag)


def on_stripes(settings: Settings, image: Image, record: Record) -> None:
    """Suggest `--stripes` for the lines that look striped, if removing them helps."""
    if record["mosaic"] or record["guard"] or settings.options["stripes"]:
        return
    image = image if image.time_axis is None else image.at(image.time_axis, 0)
    found = [lines for lines in seem_striped(image) if _destriping_helps(image, lines)]
    if found:
        suggest(record, f"--stripes {'both' if len(found) == 2 else found[0]}")


def as_joint(settings: Settings) -> Settings | None:
    """The settings with `color="joint"`, if the choice of that was left to the default method."""
    if settings.method != "auto" or settings.options["color"] != "auto":
        return None
    return replace(settings, options={**settings.options, "color": "joint"})


def on_channels(joint: Settings, image: Image, records: list[Record]) -> None:
    """Suggest `--color joint` if it helps the first image, whose axes are as that flag has them."""
    if image.channels >= MANY_CHANNELS and any(each.get("copied") is False for each in records):
        first = next(image.frames_apart().items())
        planned = joint_plan(DenoiseOptions(**joint.options), first, _WORTH_A_FLAG)
        if isinstance(planned, PlanWithEstimates):
            suggest(records[0], "--color joint")


def _destriping_helps(image: Image, lines: str) -> bool:
    """Whether stripes that are measured on every second band of rows flatten the other bands."""
    from ..noise import stripes  # It loads SciPy, which takes longer than a small picture does.

    *depth, height, width = image.shape
    middle = [np.arange(min(n, _RUN)) + max(n - _RUN, 0) // 2 for n in (height, width)]
    plane = take(image, [*(np.array([n // 2]) for n in depth), *middle])[image.channels // 2]
    plane = plane.reshape(plane.shape[-2:])
    quarters = np.array_split(plane.T if lines == "rows" else plane, 4)
    seen, unseen = np.vstack(quarters[::2]), np.vstack(quarters[1::2])
    plan, _ = stripes.measure(Image(seen, None), rows=False)
    if plan is None:
        return False
    unit = np.nanmax(np.abs(plane))
    whole = plan.corrections.mean(-2, keepdims=True)
    after = replace(plan, corrections=whole).definition(unseen[None].copy())[0]
    old, new = (np.nan_to_num(np.diff(each / unit, 2)).mean(0) for each in (unseen, after))
    return bool(new @ new < _WORTH_A_FLAG * old @ old)


def seem_striped(image: Image) -> list[str]:
    """The lines that look striped, if most of those in the middle of a plane differ throughout."""
    *depth, height, width = image.shape
    if min(height, width) < _LINES:
        return []
    middle = [np.array([size // 2]) for size in depth]
    found = []
    for name, (along, across) in ("columns", (height, width)), ("rows", (width, height)):
        lines = np.linspace(0, along - 1, _LINES).astype(int)
        run = np.arange(min(across, _RUN)) + max(across - _RUN, 0) // 2
        values = take(image, [*middle, lines, run] if name == "columns" else [*middle, run, lines])
        plane = np.nan_to_num(values.mean(0)).reshape(values.shape[-2:])
        bends = np.diff(plane.T if name == "columns" else plane, 2, axis=0)
        typical = np.sort(bends, 1)[:, _LINES // 2]
        by_chance = np.mean(np.abs(bends - typical[:, None])) / np.sqrt(_LINES)
        if np.median(np.abs(typical)) > _ABOVE_CHANCE * by_chance:
            found.append(name)
    return found
