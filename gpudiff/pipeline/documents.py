"""A file's pictures as a source of pieces, and a new document as their sink."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays.checking import is_complex
from ..backends import progress
from ..formats.document import Document
from ..formats.table import FORMATS
from ..methods.choosing import Settings
from ..methods.planning import Record
from . import advice, views
from .filtering import Piece, PreparedFilter, fitted, prepare
from .rounding import rounding_notes
from .stacks import Stacking


def filter_document(
    document: Document, settings: Settings, stacking: Stacking, backend: str
) -> tuple[Document, list[Record]]:
    """The new document, and the parameters that each image, volume or series got."""
    if settings.method == "auto" and any(is_complex(p.pixels) for p in document.pictures):
        return _filter_complex(document, settings, stacking, backend)
    stacking = replace(stacking, joint=settings.joint)
    records: list[Record] = []
    count = views.count_pieces(document, stacking)
    done = 0

    def operation(view: views.View, target: np.ndarray) -> None:
        nonlocal done
        with progress.part(done, count), view.taken(target) as (taken, result):
            piece = _piece(document, taken)
            prepared = prepare(piece, fitted(settings, piece), backend)
            prepared.apply(target=result)
            notes = rounding_notes(prepared, prepared.image.array, result)
            records.extend(prepared.records(result, notes))
        done += 1

    return views.transform(document, operation, stacking), records


def filters(
    document: Document, settings: Settings, stacking: Stacking, backend: str
) -> Iterator[PreparedFilter]:
    """The filter of each piece, which is not applied. Of complex numbers, that of the real part."""
    for view in views.all_of(document, replace(stacking, joint=settings.joint)):
        if view.values.dtype != bool:
            piece = _piece(document, view._replace(values=view.values.real))
            yield prepare(piece, fitted(settings, piece), backend)


def advise_on_channels(
    document: Document, settings: Settings, stacking: Stacking, records: list[Record], *, scan: bool
) -> None:
    """Try `--color joint` if the file names channels, or is a diffusion `scan`."""
    picture = document.pictures[0]
    channels = [n for a, n in zip(picture.axes, picture.pixels.shape, strict=True) if a in "CS"]
    many = scan or max(channels, default=0) >= advice.MANY_CHANNELS or "C" in (stacking.axes or "")
    if many and picture.pixels.dtype.kind in "uif" and (joint := advice.as_joint(settings)):
        piece = _piece(document, views.first_of(document, replace(stacking, joint=True)))
        advice.on_channels(fitted(joint, piece), piece.image, records)


def _piece(document: Document, view: views.View) -> Piece:
    picture = view.picture
    return Piece(
        view.image(),
        view.spacing,
        abs(picture.unit),
        picture.not_measured,
        # Labels do not survive lossy coding, and its flat blocks would look like them.
        may_be_labels=not FORMATS[document.format].lossy,
        timed=view.timed,
        one_of_many=len(document.pictures) > 1 and not document.separate,
    )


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
