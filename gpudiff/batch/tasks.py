"""What a batch can do to each file. Tasks are plain data, so they travel to other machines."""

import hashlib
import os
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..arrays.image import Image, inspect
from ..arrays.running import run
from ..backends import selection
from ..backends.plans import Window
from ..files.conversion import frames
from ..files.document import Document, Metadata, Picture
from ..files.pieces import Piece, pieces, transform
from ..operations.diffuse import check_step
from ..operations.methods import plan_method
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
        # A step that no image could take is a mistake in the request, not a fault of each file.
        check_step(self.choice.options.get("dt"), self.choice.options.get("spacing") or (1.0, 1.0))

    def settings(self) -> Record:
        """The method and its options."""
        return {"method": self.choice.method, **self.choice.options, "stack": self.stack}

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Filter each image or volume."""
        records: list[Record] = []

        def operation(piece: Piece) -> np.ndarray:
            values, record = self.filter(piece, backend)
            records.append(record)
            return values

        return transform(document, operation, self.stack), records

    def filter(self, piece: Piece, backend: str) -> tuple[np.ndarray, Record]:
        """One piece's result, and its parameters."""
        image, options = inspect(piece.values, -1), dict(self.choice.options)
        if "spacing" in options:
            options["spacing"] = (options["spacing"] or piece.spacing or ())[
                -len(image.shape) :
            ] or None
        if options.get("color") == "opponent" and image.channels != 3:
            options["color"] = "coupled"  # A folder mixes RGB with CMYK and the like.
        scaled = [name for name in ("kappa", "sigma") if options.get(name)]
        options |= {name: options[name] / piece.picture.unit for name in scaled}
        plan, record = plan_method(p.Settings(self.choice.method, options), image)
        record |= {n: record[n] * piece.picture.unit for n in ("kappa", "sigma") if n in record}
        record["backend"] = selection.select(backend).name
        if isinstance(plan, Window) and (holes := _holes(piece.values)) is not None:
            filtered = run(plan, _filled(image, holes), backend)
            return np.where(holes, np.ma.getdata(piece.values), filtered), record
        return run(plan, image, backend), record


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
