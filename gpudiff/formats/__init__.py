"""Decoding and encoding image files, with their metadata. Nothing here is public."""

import io
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from math import prod
from pathlib import Path
from typing import IO, Any

from ..arrays.axes import letters_of
from ..arrays.checking import inspect
from ..settings.parameters import MAX_PIXELS
from .document import Document, FileError, Picture, SizeCheck
from .joining import Group
from .limits import check_frames, check_size
from .table import VENDORS, identify, why_not_read

_LONGEST_CAUSE = 200  # letters


def read(
    path: Path,
    max_pixels: int = MAX_PIXELS.default,
    channel_axis: int | str | None = "auto",
    axes: str | None = None,
    reserve: SizeCheck | None = None,
) -> Document:
    """Decode a file of any format. `reserve` hears its size before the memory is taken."""
    format, problem = identify(path)
    if format is None:
        raise FileError(problem or why_not_read(path))

    file_size = sum(file.stat().st_size for file in (path, *data_files(path)) if file.is_file())

    def admit(pixels: int, size: int) -> None:
        check_size(pixels, size, file_size, max_pixels)
        if reserve and size:
            reserve(pixels, size)

    try:
        document: Document = _codec(format).read(path, admit)
    except (FileError, MemoryError):
        raise
    except ImportError as error:
        raise _lacking(format, error) from error
    except Exception as error:  # Decoders raise all sorts on damaged data.
        raise FileError(
            f"It is a truncated, damaged or unusual {format.upper()}: {_cause(error)}."
        ) from error
    if not document.pictures or not all(picture.pixels.size for picture in document.pictures):
        raise FileError("It holds no pixels.")
    document.pictures = [_with_axes(picture, channel_axis, axes) for picture in document.pictures]
    check_frames(sum(map(_count_frames, document.pictures)), file_size)
    return document


def _lacking(format: str, error: ImportError) -> FileError:
    package = (error.name or "").partition(".")[0]
    what = f"the package {package}" if package else "a package"
    return FileError(
        f"{format.upper()} needs {what}, which does not load here: {_cause(error)}. "
        "In your clone of gpudiff, run: pip install '.[all]'"
    )


def _cause(error: Exception) -> str:
    """A library's message, without the bytes of the file that it may quote."""
    text = re.sub(r"""\bb(['"]).*\1""", "some bytes", str(error))
    text = re.sub(r"(\\x[0-9a-f]{2})+", "?", text)
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable.rstrip(". ")[:_LONGEST_CAUSE] or type(error).__name__


def _codec(format: str) -> Any:
    module = f"vendors.{format}" if format in VENDORS else {"dng": "raw"}.get(format, format)
    return import_module(f".{module}", __name__)


def groups(folder: Path, formats: Mapping[str, str]) -> Iterator[Group]:
    """The stacks that headers make of several files, which are given with their formats."""
    for format in ("dicom", "tiff"):
        if names := [name for name in formats if formats[name] == format]:
            with suppress(ImportError):  # Reading each file will say what is missing.
                yield from _codec(format).find_groups(folder, names)


def data_files(path: Path) -> list[Path]:
    """The files in which a detached header's pixels lie."""
    format = {".nhdr": "nrrd", ".mhd": "metaimage"}.get(path.suffix.lower())
    try:
        return list(_codec(format).data_files(path)) if format else []
    except Exception:
        return []  # Reading it will say what is wrong.


def _count_frames(picture: Picture) -> int:
    return prod(
        n for n, axis in zip(picture.pixels.shape, picture.axes, strict=True) if axis not in "ZYXS"
    )


def _with_axes(picture: Picture, channel_axis: int | str | None, axes: str | None) -> Picture:
    """Name a bare array's axes by the API's rules."""
    if picture.axes:
        return picture
    pixels = picture.pixels
    if axes:  # They are applied when it is filtered, as to any other file.
        samples = axes.endswith("C")
        return replace(
            picture, axes=("Q" * pixels.ndim + "YX" + ("S" if samples else ""))[-pixels.ndim :]
        )
    image = inspect(pixels.view("u1") if pixels.dtype == bool else pixels, channel_axis)
    return replace(picture, axes=letters_of(image).replace("C", "S"))


def holds_image(path: Path, format: str) -> bool:
    """False for a sound DICOM or FITS file that has only tables, text or other objects."""
    if format not in ("dicom", "fits"):
        return True
    try:
        return bool(_codec(format).holds_image(path))
    except Exception:
        return True  # Reading it will say what is wrong.


def write(document: Document, file: IO[bytes], quality: int | None = None) -> None:
    """Encode a document in its format."""
    try:
        _codec(document.format).write(document, file, quality)
    except (FileError, MemoryError):
        raise
    except ImportError as error:
        raise _lacking(document.format, error) from error
    except Exception as error:  # So do encoders, on the damaged metadata that a reader let pass.
        if isinstance(error, OSError) and error.errno:
            raise
        # A library may report a full disk in words of its own. Then this raises the system's error.
        file.seek(0, io.SEEK_END)
        file.write(bytes(io.DEFAULT_BUFFER_SIZE))
        file.flush()
        raise FileError(
            f"It cannot be written as {document.format.upper()}, probably because its metadata is "
            f"damaged: {_cause(error)}. Try --format npy, which keeps only the pixels."
        ) from error
