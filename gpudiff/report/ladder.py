"""One picture at several strengths and grains, with the flags for each."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

from ..formats.document import Document
from ..methods.choosing import Settings
from ..pipeline.documents import filter_document
from ..pipeline.stacks import Stacking
from ..pipeline.viewing import shown
from ..pipeline.views import View
from . import crops, page

_STRENGTHS, _GRAINS = (0.7, 1.0, 1.4), (0.0, 0.2, 0.4)
_LEAD = (
    "Each is part of the whole result, at full size: where most was removed, and the middle. Give "
    "the flags under the one that you like to gpudiff batch. Less strength keeps some of all the "
    "noise. Grain keeps only that of brightness, without the blotches of colour."
)


def write_ladder(
    name: str, document: Document, choice: Settings, flags: str, target: Path, backend: str
) -> None:
    """`flags` are those that made the `choice`."""

    def result(strength: float, grain: float) -> tuple[View, bool]:
        options = {**choice.options, "strength": strength, "grain": grain}
        done, records = filter_document(
            document, replace(choice, options=options), Stacking(), backend
        )
        return shown(done), all(record.get("copied") for record in records)

    original = shown(document)
    usual, copied = result(1.0, 0.0)
    before = crops.middle_plane(original.values)
    places = [crops.most_changed(before, crops.middle_plane(usual.values)), crops.central(before)]
    places = places[:1] if max(before.shape[:2]) < 2 * crops.SIDE else places
    limits = [page.limits(before[crop]) for crop in places]

    def figures(view: View, caption: str) -> list[str]:
        plane = crops.middle_plane(view.values)
        each = zip(places, limits, strict=True)
        parts = (page.displayed(plane[crop], *ends, cmyk=view.picture.cmyk) for crop, ends in each)
        return [page.figure(page.image(part, caption), caption) for part in parts]

    rungs = [figures(original, "The original")]
    for setting in [] if copied else product(_STRENGTHS, _GRAINS):
        view = usual if setting == (1, 0) else result(*setting)[0]
        rungs.append(figures(view, " ".join(_flags(flags, *setting)) or "No flags: the default"))
    lead = (
        "It has no noise worth removing. If you see some, add --assume-noisy." if copied else _LEAD
    )
    parts = [page.heading("Strength and grain", lead)]
    for first, *others in zip(*rungs, strict=True):
        parts += [page.grid([first], "ladder"), page.grid(others, "ladder")]
    page.write(target, f"gpudiff compare: {name}", parts)


def _flags(given: str, strength: float, grain: float) -> Iterator[str]:
    if given:
        yield given
    if strength != 1:
        yield f"--strength {strength:g}"
    if grain:
        yield f"--grain {grain:g}"
