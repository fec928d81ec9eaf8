"""One file of a contact sheet: each of its channels, before and after."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.image import Image, to_floats
from ..batch.numbering import numbered
from ..batch.results import FileResult, noise_of
from ..formats.table import identify, is_camera_raw, is_read_as_video
from ..methods.choosing import Settings
from ..noise.measures import measure_noise
from ..pipeline.stacks import Stacking
from ..pipeline.viewing import channels
from ..pipeline.views import View
from . import crops, page, spots, wording

_SIDE, _MOST_FRAMES, _MOST_CHANNELS = 180, 200, 16
_TRACE = "One pixel through {} frames, where the result varies most: grey before, blue after."


@dataclass
class Run:
    """Where a run's files lie, and how it read and filtered them."""

    source: Path
    destination: Path
    stacking: Stacking
    channel_axis: int | str | None
    settings: Settings
    backend: str

    def pairs(self, file: FileResult) -> list[tuple[str, View, View]]:
        """Each channel's name, and that channel before and after. A colour picture is one."""
        paths = self.source / file.input, self.destination / (file.output or "")
        old, new = (channels(path, self.stacking, self.channel_axis) for path in paths)
        return [(name, a, b) for (name, a), (_, b) in zip(old, new, strict=False)]

    def shows_stored_values(self, file: FileResult) -> bool:
        """A raw file is shown developed, and a video in RGB."""
        path = self.source / file.input
        return not is_camera_raw(identify(path)[0]) and not is_read_as_video(path)


def card(file: FileResult, run: Run, *, exact: bool) -> str:
    """Its pictures are PNG if they are to be `exact`."""
    described = f"{wording.details(file, run.settings.method)} {wording.sizes(file)}".strip()
    title = f"<h3>{page.text(file.input)}</h3><p>{page.text(described)}</p>"
    try:
        pairs = run.pairs(file)
    except (ValueError, OSError):
        return title  # Such as a Zarr store.
    _, old, new = pairs[0]
    before, after = _comparable(old, new)
    if before.shape != after.shape:
        return title + "<p>It was converted with a loss, so it cannot be compared here.</p>"
    small = after[(slice(None, None, max(max(after.shape[:2]) // (3 * _SIDE), 1)),) * 2]
    shown = page.displayed(small, *page.limits(small), cmyk=old.picture.cmyk)
    whole = page.image(shown, "The whole result", thumbnail=_SIDE)
    parts = [f'<div class="file">{whole}<div>{title}</div></div>']
    checked = run.settings.method == "auto" and run.shows_stored_values(file)
    for name, old, new in pairs[:_MOST_CHANNELS]:
        if len(pairs) > 1:
            parts.append(f"<h4>{page.text(name)}</h4>")
        sigma = _noise_of_channel(file, old, len(pairs)) if checked else None
        parts += _channel(old, new, sigma, run, exact=exact)
    if len(pairs) > _MOST_CHANNELS:
        parts.append(f"<p>{len(pairs) - _MOST_CHANNELS} more channels are not shown.</p>")
    return "".join(parts)


def _noise_of_channel(file: FileResult, view: View, count: int) -> float | None:
    """In stored values. The file's figure covers all channels, so one of several is measured."""
    if (sigma := noise_of(file.parameters)) is None:
        return None
    if count == 1:
        return sigma / float(np.mean(np.abs(view.picture.unit)))
    return measure_noise(Image(crops.middle_plane(view.values), 2)) or None


def _comparable(old: View, new: View) -> tuple[np.ndarray, np.ndarray]:
    """The middle planes. Where one has more bits, it is brought to the other's."""
    before, after = crops.middle_plane(old.values), crops.middle_plane(new.values)
    if before.dtype.kind == after.dtype.kind == "u" and before.itemsize != after.itemsize:
        after = after * np.float32(np.iinfo(before.dtype).max / np.iinfo(after.dtype).max)
    converted = after.dtype.kind != "f" and after.dtype.name != before.dtype.name
    return before, after[:0] if converted else after


def _channel(old: View, new: View, sigma: float | None, run: Run, *, exact: bool) -> Iterator[str]:
    before, after = _comparable(old, new)
    crop = crops.most_changed(before, after)
    limits = page.limits(before[crop])
    pictures = (
        page.image(page.displayed(values[crop], *limits, cmyk=old.picture.cmyk), label, exact=exact)
        for label, values in (("Before", before), ("After", after))
    )
    removed, reach = page.removed(before[crop], after[crop])
    label = (
        f"Removed. Black is -{reach:.3g}, and white {reach:.3g}" if reach else "Nothing was removed"
    )
    figures = [
        page.figure(page.slider(*pictures), "Before on the left, after on the right"),
        page.figure(page.image(removed, label, exact=exact), label),
    ]
    yield page.grid(figures, "sheet")
    if sigma:
        # Settings for a whole file, such as a colour, may not suit a part.
        with suppress(ValueError):
            found = spots.measure(before[crop], old.picture.facts, sigma, run.settings, run.backend)
            if found:
                unit = float(np.mean(np.abs(old.picture.unit)))
                yield f"<p>{page.text(spots.in_words(found, sigma * unit))}</p>"
    if old.axes[0] == "T" and old.values.shape == new.values.shape:
        yield _trace(*([_centre(f) for f in side.values[:_MOST_FRAMES]] for side in (old, new)))


def numbered_series(files: list[FileResult], run: Run) -> Iterator[str]:
    """A trace for each series of numbered files."""
    frames = {f.input: f for f in files if any(r.get("stack") == "series" for r in f.parameters)}
    for group in numbered(list(frames)):
        with suppress(ValueError, OSError):
            if run.pairs(frames[group.names[0]])[0][1].axes[0] != "T":
                firsts = (run.pairs(frames[name])[0] for name in group.names[:_MOST_FRAMES])
                pairs = ((_centre(old.values), _centre(new.values)) for _, old, new in firsts)
                trace = _trace(*zip(*pairs, strict=True))
                yield page.heading(f"The series from {group.names[0]} to {group.names[-1]}") + trace


def _trace(before: Any, after: Any) -> str:
    old, new = np.stack(before), np.stack(after)
    y, x = np.unravel_index(np.nan_to_num(new.std(0)).argmax(), new.shape[1:])
    return page.chart({"before": old[:, y, x], "after": new[:, y, x]}, _TRACE.format(len(old)))


def _centre(values: np.ndarray) -> np.ndarray:
    plane = crops.middle_plane(values)
    return to_floats(plane[crops.central(plane)], np.float32).mean(-1)
