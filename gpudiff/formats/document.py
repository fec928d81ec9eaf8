"""What a file holds, in a form that every format reads into and writes from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from ..arrays.image import Facts

# A reader calls this with (pixels, bytes) as soon as a header gives them, before it allocates.
SizeCheck = Callable[[int, int], None]


class FileError(ValueError):
    """A file cannot be read, or cannot be written as asked. The message gives the cause."""


def optional_library(module: str, format: str, extra: str) -> Any:
    """Import a library that comes with one of gpudiff's extras."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FileError(
            f"{format} needs the extra gpudiff[{extra}]. "
            f"In your clone of gpudiff, run: pip install '.[{extra}]'"
        ) from error


@dataclass
class Picture:
    """An image, or a stack of images of one size.

    `axes` has a letter for each axis: Y and X, S for the samples of a pixel, Z for depth, T for
    time, C for channels that lie apart, L for slices that make no volume, Q where the file does not
    say, and any other for separate images. Bilevel pixels are booleans, True for white. Palettes
    are already looked up.
    """

    pixels: np.ndarray
    axes: str
    alpha: int | None = None  # which sample it is
    premultiplied: bool = False
    cmyk: bool = False
    white: int | None = None  # the largest value allowed, if it is below the type's
    nodata: float | None = None
    nodata_limit: float | None = None  # if all values from `nodata` to this one mean "no data"
    spacing: tuple[float, ...] | None = None  # z, y, x
    # A stored value stands for `zero + unit * value`. Where frames differ in that, both are arrays.
    unit: Any = 1.0
    zero: Any = 0.0
    inverted: bool = False  # Its lowest value is shown as white.
    colour_space: str | None = None  # one that only its own format can be told
    duration: float | None = None  # in milliseconds
    facts: Facts = field(default_factory=Facts)
    kept: np.ndarray | None = None  # True where pixels must stay as they are, such as in text
    not_measured: str | None = None  # what it is instead, such as "a label map"
    channel_names: tuple[str, ...] = ()

    @classmethod
    def flat(cls, pixels: np.ndarray, **fields: Any) -> "Picture":
        """One image, whose second or fourth sample is alpha unless it is CMYK."""
        samples = pixels.shape[2] if pixels.ndim == 3 else 1
        alpha = samples - 1 if samples in (2, 4) and not fields.get("cmyk") else None
        return cls(pixels, "YXS"[: pixels.ndim], alpha, **fields)

    def is_nodata(self, values: np.ndarray) -> np.ndarray:
        """Which of some values, of this picture's type, mean "no data"."""
        assert self.nodata is not None
        if self.nodata_limit is not None:
            low, high = sorted((self.nodata, self.nodata_limit))
            return (values >= low) & (values <= high)
        with np.errstate(over="ignore"):
            floats = self.pixels.dtype.kind == "f"
            return values == (self.pixels.dtype.type(self.nodata) if floats else self.nodata)

    def real_values(self) -> np.ndarray:
        """What the stored values stand for, as floats, with NaN for "no data"."""
        values = self.pixels * np.float64(self.unit) + self.zero
        return (
            values if self.nodata is None else np.where(self.is_nodata(self.pixels), np.nan, values)
        )

    @property
    def stack_axes(self) -> dict[int, str]:
        """The letter of each axis of `planes` along which there are several images."""
        shape = self.planes().shape
        return {n: a for n, a in enumerate(self.axes.replace("S", "")[:-2]) if shape[n] > 1}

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
    zipped: bool = False  # Its file is wrapped in gzip.
    separate: bool = False  # Its pictures are never the pages of one stack.
    remarks: list[str] = field(default_factory=list)  # notes that hold even if it is only copied
    own_parts: list[str] = field(default_factory=list)  # what it has that no other format holds
    copyable: bool = True  # A copy of its file can serve as its result, if no pixel changes.
    takes_quality: bool | None = None  # whether --quality applies, if its format does not decide
    history: str = ""  # a line for each pass that is not yet in its metadata
    # A raw file is no picture to look at or convert, until this makes one of so many bits.
    develop: Callable[["Document", int], "Document"] | None = None
