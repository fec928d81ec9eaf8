"""What is done to a piece, whatever its source: the plan, the checks, and the record."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from ..arrays.image import Image, to_host
from ..arrays.running import run_into
from ..arrays.sampling import sample
from ..backends import selection
from ..backends.plans import Interleaved, PerItem, Plan, Window, copying
from ..methods.choosing import Settings
from ..methods.planning import Record, plan_method, with_time_axis_for
from ..methods.records import as_dict
from ..noise.findings import Finding
from ..noise.measures import interleaved_planes
from ..noise.mosaics import period_of
from .advice import suggestions
from .labels import non_image_kind
from .rounding import rounding_note
from .verifying import verify

_IN_IMAGE_UNITS = ("kappa", "sigma")
_NEAREST_VALUE = 3  # A hole's nearest value lies within this times a window filter's own halo.
_MIDDLE_VALUES = 1 << 19  # of an image on disk, that show whether it is a label map


@dataclass(frozen=True)
class Piece:
    """An image, a volume or a series, or a row of them, with what its source knows of it."""

    image: Image
    spacing: tuple[float, ...] | None = None
    unit: float = 1.0  # what a step of 1 in its values stands for
    not_measured: str | None = None  # what it is instead
    may_be_labels: bool = True
    timed: bool = False  # Its source says that its row runs along time.
    one_of_many: bool = False
    related_channels: int = 1  # that its source holds as other pieces
    from_caller: bool = False  # It is an array: its options are as given, and it gets no advice.


@dataclass(frozen=True)
class Treatment:
    """A plan for a piece. It can run on all of it, or on one tile after another."""

    image: Image
    plan: Plan
    records: list[Record]
    backend: str
    verified: bool = False
    notes: list[str] = field(default_factory=list)

    def items(self) -> list["Treatment"]:
        """That of each image of a row."""
        if not self.image.batch_axes:
            return [self]
        assert isinstance(self.plan, PerItem)
        each = zip(self.image.items(), self.plan.plans, self.records, strict=True)
        return [replace(self, image=image, plan=plan, records=[r]) for image, plan, r in each]

    def overlap(self) -> tuple[list[int], list[int]]:
        """The halo of a tile, and the grid of its start."""
        halo, grid = self.plan.overlap(len(self.image.plan_axes))
        return [_NEAREST_VALUE * n for n in halo] if self._is_a_window else halo, grid

    def run(self, image: Image, target: np.ndarray, outer: Sequence[slice] = ()) -> None:
        """Fill the target, from the piece's values on the host, or those of its part `outer`."""
        plan = self.plan.for_part(outer) if outer else self.plan
        if "left_alone" in self.records[0]:
            target[...] = np.ma.getdata(image.array)
        elif self._is_a_window and (holes := _holes(image.array)) is not None:
            run_into(plan, _filled(image, holes), self.backend, target)
            np.copyto(target, np.ma.getdata(image.array), where=holes)
        else:
            run_into(plan, image, self.backend, target)
            whole_frames = not outer or image.time_axis is None  # A halo's frames are not done.
            if whole_frames and not self.notes:
                self.notes.extend(filter(None, [rounding_note(plan, image, target, self.backend)]))

    def verify(self, image: Image, result: np.ndarray) -> None:
        """Raise a ValueError if the default method has gone wrong on the piece, or part of it."""
        if self.verified:
            afters = replace(image, array=result).items()
            for item, before, after in zip(self.items(), image.items(), afters, strict=True):
                verify(item.plan, before, after.array)

    def concluded(self, result: Image) -> list[Record]:
        """The record of each image, once the whole result is there."""
        if "left_alone" in self.records[0]:
            return self.records[:1]
        used = selection.select(self.backend).name
        pairs = zip(self.records, self.image.items(), result.items(), strict=True)
        records = [r | {"change": _change(old, new), "backend": used} for r, old, new in pairs]
        if self.notes:
            records[0]["notes"] = list(self.notes)
        return records

    @property
    def _is_a_window(self) -> bool:
        first = self.plan.plans[0] if isinstance(self.plan, PerItem) else self.plan
        return isinstance(first, Window)


def treat(piece: Piece, settings: Settings, backend: str) -> Treatment:
    """Decide what to do to a piece."""
    image = with_time_axis_for(settings, piece.image)
    if what := _is_no_measurement(piece, settings):
        return _left_alone(image, what, backend)
    if piece.from_caller:
        return Treatment(image, *_planned(settings, image, backend), backend)
    plan, records = _planned(_fitted(settings, piece, image), image, backend)
    for record in records:
        record |= {name: record[name] * piece.unit for name in _IN_IMAGE_UNITS if record.get(name)}
        record |= _taken_for(piece, image)
    if settings.method == "auto":
        middle = len(records) // 2
        channels = max(piece.related_channels, image.channels)
        item = image.at(image.batch_axes[0], middle) if image.batch_axes else image
        records[middle] |= suggestions(settings, item, records[middle], channels)
    return Treatment(image, plan, records, backend, settings.method == "auto")


def _planned(settings: Settings, image: Image, backend: str) -> tuple[Plan, list[Record]]:
    """Only the default method knows of mosaics. The others get each place in the pattern apart."""
    if settings.method == "auto" or not image.facts.pattern:
        return plan_method(settings, image, backend)
    period = period_of(image)
    plans, records = [], []
    for item in image.items():
        planes = [plan_method(settings, each, backend) for each in interleaved_planes(item, period)]
        plans.append(Interleaved(tuple(plan for plan, _ in planes), period))
        records += planes[0][1]
    return PerItem(tuple(plans)) if image.batch_axes else plans[0], records


def _left_alone(image: Image, what: str, backend: str) -> Treatment:
    note = f"It holds {what}, which is left as it is. To filter that, name a --method."
    finding = as_dict(
        Finding("not_an_image", 1, 1, f"It was left as it is, since it holds {what}.")
    )
    record = {"left_alone": what, "change": 0.0, "findings": [finding], "notes": [note]}
    count = prod(image.batch_shape)
    copy = copying(len(image.plan_axes))
    plan = PerItem((copy,) * count) if image.batch_axes else copy
    return Treatment(image, plan, [record] * count, backend)


def _is_no_measurement(piece: Piece, settings: Settings) -> str | None:
    if settings.method != "auto":
        return None
    image = piece.image
    if piece.not_measured or image.facts.pattern or not piece.may_be_labels:
        return piece.not_measured
    if image.channels > 1 or settings.options["assume_noisy"]:
        return None
    values = image.array
    if image.library == "dask":
        reach = round(_MIDDLE_VALUES ** (1 / sum(size > 1 for size in (2, *values.shape[1:])))) // 2
        values = values[tuple(slice(max(n // 2 - reach, 0), n // 2 + reach) for n in values.shape)]
    planes = image.planes(np.ma.getdata(to_host(values)))
    return non_image_kind(planes[(slice(None),) * len(image.batch_axes) + (0,)])


def _fitted(settings: Settings, piece: Piece, image: Image) -> Settings:
    """With the source's own spacing, and options in the units of its stored values."""
    options = dict(settings.options)
    if "spacing" in options:
        spacing = options["spacing"] or piece.spacing or ()
        options["spacing"] = spacing[-len(image.shape) :] or None
    # A folder mixes RGB with CMYK and the like.
    if options.get("color") == "opponent" and image.channels != 3:
        options["color"] = "coupled"
    if options.get("color") == "rgb" and image.channels not in (3, 4) and not settings.one_file:
        options["color"] = "independent"
    options |= {name: options[name] / piece.unit for name in _IN_IMAGE_UNITS if options.get(name)}
    return replace(settings, options=options)


def _taken_for(piece: Piece, image: Image) -> Record:
    """What a stack was taken for."""
    if image.time_axis is not None:
        return {"stack": "series"}
    timed = {"time_axis": True} if piece.timed else {}
    if len(image.shape) == 3:
        return {"stack": "volume"} | timed
    return {"stack": "frames"} | timed if piece.one_of_many or image.batch_axes else {}


def _change(before: Image, after: Image) -> float:
    """The root mean square of what was removed from a sample, as a share of its range."""
    stack = len(before.plan_axes) - 2
    old, new = (
        sample(each, [3] * stack + [4, 4], [1] * stack + [32, 32]) for each in (before, after)
    )
    if not (known := np.isfinite(old + new)).any():
        return 0.0
    extent = 255 if before.dtype == np.uint8 else np.ptp(old[known])
    return round(float(np.sqrt(np.mean(((new - old)[known] / (extent or 1)) ** 2))), 5)


def _holes(values: np.ndarray) -> np.ndarray | None:
    if values.dtype.kind != "f" and not np.ma.is_masked(values):
        return None
    holes = np.ma.getmaskarray(values) | np.isnan(np.ma.getdata(values))
    return holes if holes.any() else None


def _filled(image: Image, holes: np.ndarray) -> Image:
    """Each hole takes the nearest value of its channel, so a window sees only real ones."""
    from scipy.ndimage import distance_transform_edt

    values = np.where(holes, 0, np.ma.getdata(image.array))
    planes, missing = image.planes(values), image.planes(holes)
    for index in np.ndindex(planes.shape[: -len(image.shape)]):
        if not missing[index].all():
            nearest = distance_transform_edt(missing[index], None, False, True)
            planes[index] = planes[index][tuple(nearest)]
    return replace(image, array=values)
