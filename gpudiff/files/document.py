"""What a file holds, in a form that every format reads into and writes from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A reader calls this with (pixels, bytes) as soon as a header gives them, before it allocates.
Admit = Callable[[int, int], None]


class FileError(ValueError):
    """A file cannot be read, or cannot be written as asked. The message gives the cause."""


@dataclass
class Picture:
    """An image, or a stack of images of one size.

    `axes` has a letter for each axis: Y and X, S for the samples of a pixel, Z for depth, and any
    other for images that never mix, such as time points. Bilevel pixels are booleans, True for
    white. Palettes are already looked up.
    """

    pixels: np.ndarray
    axes: str
    alpha: int | None = None  # which sample it is
    premultiplied: bool = False
    cmyk: bool = False
    white: int | None = None  # the largest value allowed, if it is below the type's
    nodata: float | None = None
    spacing: tuple[float, ...] | None = None  # z, y, x
    unit: float = 1.0  # what one step of the stored values stands for
    duration: float | None = None  # in milliseconds

    @classmethod
    def flat(cls, pixels: np.ndarray, **fields: Any) -> "Picture":
        """One image, whose second or fourth sample is alpha unless it is CMYK."""
        samples = pixels.shape[2] if pixels.ndim == 3 else 1
        alpha = samples - 1 if samples in (2, 4) and not fields.get("cmyk") else None
        return cls(pixels, "YXS"[: pixels.ndim], alpha, **fields)

    def planes(self) -> np.ndarray:
        """A view as (*stack axes, y, x, samples)."""
        if "S" not in self.axes:
            return self.pixels[..., None]
        return np.moveaxis(self.pixels, self.axes.index("S"), -1)


@dataclass
class Metadata:
    """What can travel from one format to another. `exif` starts at its TIFF header."""

    exif: bytes | None = None
    xmp: bytes | None = None
    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    gamma: float | None = None
    text: dict[str, str] = field(default_factory=dict)
    plays: int = 1  # of an animation; 0 is for ever


@dataclass
class Document:
    """A file's pictures and metadata.

    `native` is whatever else its format needs to write it again as it was. `notes` tell the user
    what writing it again drops or changes.
    """

    format: str
    pictures: list[Picture]
    metadata: Metadata = field(default_factory=Metadata)
    native: Any = None
    notes: list[str] = field(default_factory=list)
