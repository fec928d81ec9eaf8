"""Filtering what a file holds: its facts, spacing and units shape the plan."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.checking import is_complex
from ..arrays.image import Image, to_floats
from ..arrays.running import run_into
from ..backends import progress, selection
from ..backends.plans import PerItem, Plan, Window
from ..files import scratch
from ..files.document import Document
from ..files.formats import FORMATS
from ..files.pieces import Piece, count_pieces, transform
from ..files.stacks import Stacking
from ..methods.choosing import Settings
from ..methods.planning import Record, as_seen_by, plan_method
from .advice import suggestions
from .labels import not_a_measurement
from .verifying import verify

_IN_IMAGE_UNITS = ("kappa", "sigma")


def filter_document(
    document: Document, settings: Settings, stacking: Stacking, backend: str
) -> tuple[Document, list[Record]]:
    """The new document, and the parameters that each image, volume or series got."""
    if settings.method == "auto" and any(is_complex(p.pixels) for p in document.pictures):
        return _filter_complex(document, settings, stacking, backend)
    stacking = replace(stacking, joint=is_joint(settings))
    records: list[Record] = []
    count, done = count_pieces(document, stacking), 0
    # Labels do not survive lossy coding, and its flat blocks would look like them.
    may_be_labels = not FORMATS[document.format].lossy

    def operation(piece: Piece, target: np.ndarray) -> None:
        nonlocal done
        if what := _passes_through(piece, settings, may_be_labels):
            target[...] = np.ma.getdata(piece.values)
            records.append(left_alone(what))
        else:
            with progress.part(done, count):
                each = _filter(piece, settings, backend, target)
            paged = len(document.pictures) > 1 and not document.separate
            records.extend(record | _stack(piece, settings, paged=paged) for record in each)
        done += 1

    return transform(document, operation, stacking), records


def _filter_complex(
    document: Document, settings: Settings, stacking: Stacking, backend: str
) -> tuple[Document, list[Record]]:
    """The real and the imaginary parts, each alone."""
    results = [replace(picture, pixels=picture.pixels.copy()) for picture in document.pictures]
    records = []
    for n, part in enumerate((np.real, np.imag)):
        parts = [replace(picture, pixels=part(picture.pixels)) for picture in results]
        with progress.part(n, 2):
            done, each = filter_document(
                replace(document, pictures=parts), settings, stacking, backend
            )
        for result, before, after in zip(results, parts, done.pictures, strict=True):
            if part is np.real or is_complex(result.pixels):
                before.pixels[...] = after.pixels
        records += each
    return replace(document, pictures=results), records


def is_joint(settings: Settings) -> bool:
    """Whether channels are cleaned together."""
    return settings.options.get("color") == "joint"


def left_alone(what: str) -> Record:
    """The record of something that is no measurement."""
    note = f"It holds {what}, which is left as it is. To filter that, name a --method."
    return {"left_alone": what, "change": 0.0, "notes": [note]}


def _passes_through(piece: Piece, settings: Settings, may_be_labels: bool) -> str | None:
    if settings.method != "auto":
        return None
    guess = may_be_labels and piece.values.shape[-1] == 1 and not settings.options["assume_noisy"]
    values = np.ma.getdata(piece.values)[..., 0]
    return piece.picture.not_measured or (not_a_measurement(values) if guess else None)


def _stack(piece: Piece, settings: Settings, *, paged: bool) -> Record:
    """What a stack was taken for."""
    if as_seen_by(settings, piece.image()).time_axis is not None:
        return {"stack": "series"}
    timed = {"time_axis": True} if piece.timed else {}
    if "Z" in piece.axes:
        return {"stack": "volume"} | timed
    return {"stack": "frames"} | timed if paged or len(piece.axes) > 3 else {}


def plan_for_file(
    settings: Settings, image: Image, spacing: tuple[float, ...] | None, unit: float = 1.0
) -> tuple[Plan, list[Record]]:
    """As `plan_method`, with a file's own spacing, and options in what its values stand for."""
    options = dict(settings.options)
    if "spacing" in options:
        options["spacing"] = (options["spacing"] or spacing or ())[-len(image.shape) :] or None
    # A folder mixes RGB with CMYK and the like.
    if options.get("color") == "opponent" and image.channels != 3:
        options["color"] = "coupled"
    if options.get("color") == "rgb" and image.channels not in (3, 4) and not settings.one_file:
        options["color"] = "independent"
    options |= {name: options[name] / unit for name in _IN_IMAGE_UNITS if options.get(name)}
    plan, records = plan_method(replace(settings, options=options), image)
    return plan, [r | {n: r[n] * unit for n in _IN_IMAGE_UNITS if r.get(n)} for r in records]


def _filter(piece: Piece, settings: Settings, backend: str, target: np.ndarray) -> list[Record]:
    image = as_seen_by(settings, piece.image())
    plan, records = plan_for_file(settings, image, piece.spacing, abs(piece.picture.unit))
    windowed = isinstance(plan.plans[0] if isinstance(plan, PerItem) else plan, Window)
    if windowed and (holes := _holes(piece.values)) is not None:
        run_into(plan, _filled(image, holes), backend, target)
        np.copyto(target, np.ma.getdata(piece.values), where=holes)
    else:
        run_into(plan, image, backend, target)
        if note := rounding_note(plan, image, target, backend):
            records[0]["notes"] = [note]
    items = list(zip(image.items(), replace(image, array=target).items(), records, strict=True))
    if settings.method == "auto":
        plans = plan.plans if isinstance(plan, PerItem) else (plan,)
        for each, (old, new, _) in zip(plans, items, strict=True):
            verify(each, old, new.array)
        middle, _, record = items[len(items) // 2]
        record |= suggestions(settings, middle, record, piece.picture)
    used = selection.select(backend).name
    return [r | {"change": _change(old.array, new.array), "backend": used} for old, new, r in items]


def _thinned(values: np.ndarray) -> np.ndarray:
    """Some evenly spread rows, as floats with NaN for what is masked."""
    return to_floats(values[:: max(values.size >> 14, 1) | 1], np.float64)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The root mean square of what was removed, as a share of the image's range."""
    old, new = _thinned(before), _thinned(after)
    if not (known := np.isfinite(old + new)).any():
        return 0.0
    extent = 255 if before.dtype == np.uint8 else np.ptp(old[known])
    return round(float(np.sqrt(np.mean(((new - old)[known] / (extent or 1)) ** 2))), 5)


def rounding_note(plan: Plan, image: Image, result: np.ndarray, backend: str) -> str | None:
    """A warning, if rounding the result to integers changed its total by over 1%."""
    # Rounding moves a value by at most a half, which is 1% of 50.
    if (
        image.dtype.kind == "f"
        or not np.nansum(np.abs(some := _thinned(image.array))) < 60 * some.size
    ):
        return None
    known: Any = ~np.ma.getmask(image.array)

    def total(values: np.ndarray) -> float:
        return float(np.ma.getdata(values).sum(dtype=np.float64, where=known))

    before, after = total(image.array), total(result)
    signed = image.dtype.kind == "i"
    size = (
        sum(np.ma.filled(abs(part), 0).sum(dtype=np.float64) for part in image.array)
        if signed
        else before
    )
    if not abs(after - before) > 0.005 * size:
        return None
    with progress.listening(None):  # The filter itself may have changed the total.
        run_into(plan, image, backend, exact := scratch.empty_like(result, np.float32))
    if not abs(lost := after - total(exact)) > 0.01 * size:
        return None
    return (
        f"Rounding to whole numbers changed its total by {lost / size:+.0%}. "
        "To keep faint values, pass --dtype float32."
    )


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
