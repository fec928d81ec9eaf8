"""What to do to each file, and which of the options asked for made no difference."""

import json
from dataclasses import dataclass

from .. import __version__
from ..formats.document import Document, FileError
from ..formats.table import FORMATS, format_of_name, written_as
from ..methods.planning import Record
from ..methods.table import METHODS
from ..pipeline.stacks import Stacking
from ..settings import parameters as p
from .tasks import Filter, FindEdges, Task


@dataclass
class Recipe:
    """What to do to each file, and how to write it."""

    task: Task
    format: str | None = None
    quality: int | None = p.QUALITY.default
    allow_loss: bool = False
    channel_axis: int | str | None = "auto"
    max_pixels: int = p.MAX_PIXELS.default
    backend: str = p.BACKEND.default
    dtype: str | None = p.DTYPE.default

    def __post_init__(self) -> None:
        if self.format is not None:
            self.format = p.FORMAT.check(format_of_name(f".{self.format}")[0] or self.format)
        self.quality = p.QUALITY.check(self.quality)
        self.max_pixels = p.MAX_PIXELS.check(self.max_pixels)
        self.backend = p.BACKEND.check(self.backend)
        self.dtype = p.DTYPE.check(self.dtype)
        if self.format and (problem := self._cannot_hold(self.format)):
            raise ValueError(problem)

    @property
    def stacking(self) -> Stacking:
        """Only filters take stacks for more than their frames."""
        return self.task.stacking if isinstance(self.task, Filter) else Stacking("frames")

    def _cannot_hold(self, format: str) -> str | None:
        strengths = isinstance(self.task, FindEdges) and self.task.output == "strength"
        if FORMATS[format].floats or not (self.dtype or (strengths and not self.allow_loss)):
            return None
        wanted = "--dtype float32" if self.dtype else "A strength map"
        return (
            f"{wanted} needs a format that holds floats, and {format.upper()} does not. "
            "Write tiff or npy."
        )

    def check_format(self, format: str) -> None:
        """Refuse a file of that format whose result could not be written."""
        if problem := self._cannot_hold(self.format or written_as(format)):
            raise FileError(problem.replace("Write tiff or npy", "Add --format tiff"))

    def settings(self) -> Record:
        """All that decides an output."""
        names = (
            "format",
            "quality",
            "allow_loss",
            "channel_axis",
            *(["dtype"] if self.dtype else []),
        )
        return self.task.settings() | {name: getattr(self, name) for name in names}

    def history(self) -> str:
        """The same in a line of ASCII, for a file's own header."""
        chosen = (f"{k}={json.dumps(v)}" for k, v in self.task.settings().items() if v is not None)
        return f"gpudiff {__version__}: {' '.join(chosen)}".replace('"', "")

    def applies_quality(self, document: Document) -> bool:
        """Whether a quality was given, and decides how that document's result is coded."""
        own = document.takes_quality if self.format in (None, document.format) else None
        lossy = FORMATS[self.format or document.format].lossy if own is None else own
        return bool(self.quality and lossy)

    def idle_flags(
        self, before: Document | None, format: str, records: list[Record]
    ) -> dict[str, str]:
        """The flags that were given but do nothing to a file, or to a Zarr store, and why not."""
        pictures = before.pictures if before else []
        reasons = {
            "--quality": (
                self.quality and not (before and self.applies_quality(before)),
                "it applies to JPEG, JPEG XL, WebP, AVIF, HEIC and JPEG-compressed TIFF output",
            ),
            "--allow-loss": (
                self.allow_loss and self.format in (None, format),
                "no file was converted",
            ),
            "--channel-axis": (
                self.channel_axis != "auto" and before and FORMATS[format].names_axes,
                "it applies to .npy and Zarr arrays",
            ),
            "--dtype": (
                pictures and all(picture.pixels.dtype.name == self.dtype for picture in pictures),
                "the files hold that type already",
            ),
        }
        idle = {flag: why for flag, (idle, why) in reasons.items() if idle}
        if not isinstance(self.task, Filter):
            return idle
        method = METHODS[self.task.choice.method]
        taken = {record.get("stack") for record in records}
        if self.stacking.stack == "series" and not method.plans_batches:
            idle["--stack"] = "only method auto uses the frames of a series together"
        elif self.stacking.stack != "auto" and taken == {None}:
            idle["--stack"] = "no file is a stack"
        colours = not pictures or any(
            p.planes().shape[-1] > 1 + (p.alpha is not None) for p in pictures
        )
        colours = colours or any(record.get("color") == "joint" for record in records)
        unused = method.idle(self.task.choice.options, volumes="volume" in taken, colours=colours)
        return idle | {f"--{name}": why for name, why in unused.items()}
