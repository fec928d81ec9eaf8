"""What a batch can do to each file. Tasks are plain data, so they travel to other machines."""

import hashlib
import os
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..arrays.image import Image, inspect, to_floats
from ..arrays.running import run
from ..backends import progress, selection
from ..backends.plans import Plan, Window
from ..files.conversion import frames
from ..files.document import Document, Metadata, Picture
from ..files.pieces import Piece, count_pieces, pieces, transform
from ..operations.methods import check_request, plan_method
from ..settings import parameters as p

Record = dict[str, Any]


class Task(Protocol):
    """A change to make to documents."""

    def settings(self) -> Record:
        """All that decides the result. A file is done again when this changes."""

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """The new document, and the parameters that each of its pieces got."""


@dataclass(frozen=True)
class Filter:
    """Denoising, by any method."""

    choice: p.Settings
    stack: str = p.STACK.default

    def __post_init__(self) -> None:
        p.STACK.check(self.stack)
        check_request(self.choice)

    def settings(self) -> Record:
        """The method and its options."""
        return {"method": self.choice.method, **self.choice.stored(), "stack": self.stack}

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Filter each image or volume."""
        records: list[Record] = []
        count = count_pieces(document, self.stack)

        def operation(piece: Piece) -> np.ndarray:
            with progress.part(len(records), count):
                values, record = self.filter(piece, backend)
            records.append(record)
            return values

        return transform(document, operation, self.stack), records

    def plan(
        self, image: Image, spacing: tuple[float, ...] | None, unit: float = 1.0
    ) -> tuple[Plan, Record]:
        """The plan for a file's image, and its parameters. The file gives `spacing` and `unit`."""
        options = dict(self.choice.options)
        if "spacing" in options:
            options["spacing"] = (options["spacing"] or spacing or ())[-len(image.shape) :] or None
        # A folder mixes RGB with CMYK and the like.
        if options.get("color") == "opponent" and image.channels != 3:
            options["color"] = "coupled"
        if options.get("color") == "rgb" and image.channels not in (3, 4):
            options["color"] = "independent"
        options |= {name: options[name] / unit for name in ("kappa", "sigma") if options.get(name)}
        plan, record = plan_method(p.Settings(self.choice.method, options), image)
        return plan, record | {n: record[n] * unit for n in ("kappa", "sigma") if n in record}

    def filter(self, piece: Piece, backend: str) -> tuple[np.ndarray, Record]:
        """One piece's result, and its parameters."""
        image = inspect(piece.values, -1)
        plan, record = self.plan(image, piece.spacing, abs(piece.picture.unit))
        if isinstance(plan, Window) and (holes := _holes(piece.values)) is not None:
            result = np.where(
                holes, np.ma.getdata(piece.values), run(plan, _filled(image, holes), backend)
            )
        else:
            result = run(plan, image, backend)
            if note := rounding_note(plan, image, result, backend):
                record["notes"] = [note]
        change = _change(piece.values, result)
        return result, record | {"change": change, "backend": selection.select(backend).name}


def _thinned(values: np.ndarray) -> np.ndarray:
    """Some evenly spread rows, as floats with NaN for what is masked."""
    return to_floats(values[:: max(values.size >> 16, 1) | 1], np.float64)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The root mean square of what was removed, as a share of the image's range."""
    old, new = _thinned(before), _thinned(after)
    known = ~np.isnan(old + new)
    extent = 255 if before.dtype == np.uint8 else np.ptp(old[known]) if known.any() else 0
    return (
        round(float(np.sqrt(np.mean(((new - old)[known] / extent) ** 2))), 5)
        if extent and known.any()
        else 0.0
    )


def rounding_note(plan: Plan, image: Image, result: np.ndarray, backend: str) -> str | None:
    """A warning, if rounding the result to integers changed its total by over 1%."""
    # Rounding moves a value by at most a half, which is 1% of 50.
    if (
        image.dtype.kind == "f"
        or not np.nansum(np.abs(some := _thinned(image.array))) < 60 * some.size
    ):
        return None
    before, after = (float(values.sum(dtype=np.float64)) for values in (image.array, result))
    size = float(np.abs(image.array).sum(dtype=np.float64))
    if not abs(after - before) > 0.005 * size:
        return None
    with progress.listening(None):  # The filter itself may have changed the total.
        exact = float(run(plan, image, backend, np.dtype(np.float32)).sum(dtype=np.float64))
    if not abs(after - exact) > 0.01 * size:
        return None
    return (
        f"Rounding to whole numbers changed its total by {(after - exact) / size:+.0%}. "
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
    for plane, missing in zip(image.planes(values), image.planes(holes), strict=True):
        if not missing.all():
            plane[...] = plane[tuple(distance_transform_edt(missing, None, False, True))]
    return replace(image, array=values)


@dataclass(frozen=True)
class AddNoise:
    """Making test images. Each file's noise follows from the seed and its name."""

    options: Record
    seed: int

    def settings(self) -> Record:
        """The noise's options."""
        return {"method": "noise", **self.options, "seed": self.seed}

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Add noise to each image."""
        from ..noise.adding import add_noise

        offset = (
            int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:4], "big") if name else 0
        )
        records: list[Record] = []

        def operation(piece: Piece) -> np.ndarray:
            seed = self.seed + offset + len(records)
            records.append({"seed": seed})
            return add_noise(piece.values, seed=seed, peak=piece.picture.white, **self.options)

        return transform(document, operation, "frames"), records


@dataclass(frozen=True)
class FindEdges:
    """An edge map, an edge-strength map or a segmentation of each image."""

    output: str
    options: Record

    def settings(self) -> Record:
        """What to draw, and its options."""
        return {"method": "edges", **asdict(self)}

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Maps are white on black in 8 bits; strength is in floats."""
        from ..operations.edges import edge_strength, edges, segment

        find: Any = {"edges": edges, "strength": edge_strength, "segmentation": segment}[
            self.output
        ]
        maps = []
        for picture in (frame for stack in document.pictures for frame in frames(stack)):
            if picture.pixels.dtype == bool:
                picture = replace(picture, pixels=picture.pixels * np.uint8(255))
            (piece,) = pieces(picture, "frames")
            found = np.ma.getdata(
                find(piece.values, channel_axis=-1, backend=backend, **self.options)
            )
            pixels = found * np.uint8(255) if found.dtype == bool else found
            maps.append(Picture.flat(pixels, duration=picture.duration))
        kept = document.metadata
        metadata = Metadata(exif=kept.exif, dpi=kept.dpi, plays=kept.plays)
        # Whatever the source, this is a new image that has yet to be fitted to a format.
        return Document("", maps, metadata), [{"backend": selection.select(backend).name}]
