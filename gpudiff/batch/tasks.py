"""What a batch can do to each file. Tasks are plain data, so they travel to other machines."""

import hashlib
import os
from dataclasses import asdict, dataclass, field
from typing import Protocol

from ..backends import selection
from ..formats.document import Document
from ..methods.choosing import Settings
from ..methods.planning import Record
from ..pipeline.documents import filter_document
from ..pipeline.stacks import Stacking


class Task(Protocol):
    """A change to make to documents."""

    def settings(self) -> Record:
        """All that decides the result. A file is done again when this changes."""

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """The new document, and the parameters that each of its pieces got."""


@dataclass(frozen=True)
class Filter:
    """Denoising, by any method."""

    choice: Settings
    stacking: Stacking = field(default_factory=Stacking)

    def __post_init__(self) -> None:
        self.choice.check_step()

    def settings(self) -> Record:
        """The method and its options."""
        axes = {"axes": self.stacking.axes} if self.stacking.axes else {}
        return {
            "method": self.choice.method,
            **self.choice.stored(),
            "stack": self.stacking.stack,
        } | axes

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Filter each image, volume or series."""
        return filter_document(document, self.choice, self.stacking, backend)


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
        from .drawing import with_noise

        offset = int.from_bytes(hashlib.sha256(os.fsencode(name)).digest()[:4]) if name else 0
        noisy, seeds = with_noise(document, self.seed + offset, **self.options)
        return noisy, [{"seed": seed} for seed in seeds]


@dataclass(frozen=True)
class FindEdges:
    """An edge map, an edge-strength map or a segmentation of each image."""

    output: str
    options: Record

    def settings(self) -> Record:
        """What to draw, and its options."""
        return {"method": "edges", **asdict(self)}

    def apply(self, document: Document, name: str, backend: str) -> tuple[Document, list[Record]]:
        """Draw each image's map."""
        from .drawing import maps

        drawn = maps(document, self.output, backend=backend, **self.options)
        return drawn, [{"backend": selection.select(backend).name}]
