"""The one way from a piece of any source to its result: plan, filter, validate and record.

What needs the estimator of the noise is imported late, since many calls never use it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..arrays.heap import reuse_freed_memory
from ..arrays.image import Image, to_host
from ..arrays.running import run
from ..arrays.sampling import sample
from ..backends import Array, selection
from ..backends.tiling import Tile, tiles_between
from ..methods.choosing import Settings
from ..methods.planning import Record, plan_method, with_time_axis_for
from ..noise.findings import OTHER_MODEL, Finding
from ..operations import COPY, Interleaved, PerItem, Plan
from .labels import non_image_kind

_IN_IMAGE_UNITS = ("kappa", "sigma")
_SMALL_IMAGE = 1 << 20  # values
_MIDDLE_VALUES = 1 << 19  # of an image on disk, that show whether it is a label map


@dataclass(frozen=True)
class Piece:
    """An image, a volume or a series, or a row of them, with what its source knows of it."""

    image: Image
    spacing: tuple[float, ...] | None = None
    unit: float = 1.0  # what a step of 1 in its values stands for
    not_measured: str | None = None  # what it is instead
    may_be_labels: bool = False
    timed: bool = False  # Its source says that its row runs along time.
    one_of_many: bool = False


@dataclass(frozen=True)
class PreparedFilter:
    """A plan for a piece. It can run on all of it, or on one tile after another."""

    piece: Piece
    settings: Settings
    image: Image
    plan: Plan
    chosen: list[Record]  # for each image, the options with their estimates filled in
    backend: str

    def items(self) -> list["PreparedFilter"]:
        """The filter of each image of a row."""
        if not isinstance(self.plan, PerItem):
            return [self]
        each = zip(self.image.items(), self.plan.plans, strict=True)
        return [replace(self, image=image, plan=plan) for image, plan in each]

    def tiles(self, cuts: Sequence[Sequence[int]]) -> list[Tile]:
        """The tiles between some cuts along each of the image's `plan_axes`, with their halos."""
        shape = [self.image.array.shape[axis] for axis in self.image.plan_axes]
        return tiles_between(cuts, shape, *self.plan.overlap(len(shape)))

    def apply(
        self,
        values: Array = None,
        *,
        tile: Tile | None = None,
        target: np.ndarray | None = None,
        dtype: np.dtype | None = None,
    ) -> Array:
        """Filter the piece, or other `values` with its axes, such as the outer part of a `tile`.

        The result is new, or in the `target`. That of the default method is validated.
        """
        image = self.image if values is None else replace(self.image, array=values)
        if "left_alone" in self.chosen[0] and target is not None:
            target[...] = np.ma.getdata(image.array)
            return target
        dtype = (dtype or image.dtype) if target is None else target.dtype
        validated = self.settings.method == "auto"
        return run(
            self.plan, image, self.backend, dtype, target=target, tile=tile, validated=validated
        )

    def records(
        self, result: Array = None, notes: Sequence[str] = (), *, advise: bool = True
    ) -> list[Record]:
        """What was found and done for each image. Given the whole `result`, how much changed."""
        piece, image = self.piece, self.image
        if "left_alone" in self.chosen[0]:
            return self.chosen
        records = [
            each
            | {name: each[name] * piece.unit for name in _IN_IMAGE_UNITS if each.get(name)}
            | _taken_for(piece, image)
            for each in self.chosen
        ]
        if advise and self.settings.method == "auto":
            from . import advice

            middle = len(records) // 2
            item = image.at(image.batch_axes[0], middle) if image.batch_axes else image
            advice.on_stripes(self.settings, item, records[middle])
        if result is not None:
            afters = replace(image, array=result).items()
            for record, old, new in zip(records, image.items(), afters, strict=True):
                record |= {
                    "change": _change(old, new),
                    "backend": selection.select(self.backend).name,
                }
        notes = [*notes, *self.notes()]
        records[0] |= {"notes": notes} if notes else {}
        return records

    def notes(self) -> list[str]:
        """The findings that a user must be told of."""
        findings = (each for record in self.chosen for each in record.get("findings", ()))
        return sorted({each["effect"] for each in findings if each["name"] == OTHER_MODEL})


def prepare(piece: Piece, settings: Settings, backend: str) -> PreparedFilter:
    """Decide what to do to a piece."""
    image = with_time_axis_for(settings, piece.image)
    what = _non_image_data(piece, settings)
    plan, chosen = _left_alone(image, what) if what else _planned(settings, image, backend)
    return PreparedFilter(piece, settings, image, plan, chosen, backend)


def filter_array(
    settings: Settings, image: Image, backend: str, records: list[Record] | None = None
) -> Array:
    """Filter a caller's array. The result stays on its device, and that of a Dask array is lazy.

    What was found and done is added to any `records`. No other flag is tried for them.
    """
    if prod(image.array.shape) <= _SMALL_IMAGE:
        reuse_freed_memory()
    prepared = prepare(Piece(image), settings, backend)
    for note in prepared.notes():
        warnings.warn(note, stacklevel=5)
    result = prepared.apply()
    if records is not None:
        records += prepared.records(None if image.library == "dask" else result, advise=False)
    return image.rewrap(result)


def _planned(settings: Settings, image: Image, backend: str) -> tuple[Plan, list[Record]]:
    """Only the default method knows of mosaics. The others get each place in the pattern apart."""
    if settings.method == "auto" or not image.facts.pattern:
        return plan_method(settings, image, backend)
    from ..noise.measures import interleaved_planes
    from ..noise.mosaics import period_of

    period = period_of(image)
    plans, records = [], []
    for item in image.items():
        planes = [plan_method(settings, each, backend) for each in interleaved_planes(item, period)]
        plans.append(Interleaved(tuple(plan for plan, _ in planes), period))
        records += planes[0][1]
    return PerItem(tuple(plans)) if image.batch_axes else plans[0], records


def _left_alone(image: Image, what: str) -> tuple[Plan, list[Record]]:
    from ..methods.records import as_dict

    note = f"It holds {what}, which is left as it is. To filter that, name a --method."
    finding = as_dict(
        Finding("not_an_image", 1, 1, f"It was left as it is, since it holds {what}.")
    )
    record = {"left_alone": what, "change": 0.0, "findings": [finding], "notes": [note]}
    count = prod(image.batch_shape)
    return PerItem((COPY,) * count) if image.batch_axes else COPY, [record]


def _non_image_data(piece: Piece, settings: Settings) -> str | None:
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


def fitted(settings: Settings, piece: Piece) -> Settings:
    """Settings for a file's piece: with its own spacing, and in the units of its stored values."""
    image = piece.image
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
