"""The formats: what each can hold, and how to tell them apart by content."""

import re
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .pnm import HEADER as PNM_HEADER

_ALL_METADATA = ("exif", "xmp", "icc", "dpi", "text")
_SHARED_SUFFIXES = (".map", ".rec", ".st", ".map.gz")  # Other programs use these for other things.


@dataclass(frozen=True)
class Format:
    """What a format holds. Its codec is the module of the same name."""

    suffixes: tuple[str, ...]
    bits: int | None = 8  # of unsigned integers; None if it holds any number
    alpha: bool = True
    frames: bool = True
    timing: bool = False
    cmyk: bool = False
    bilevel: bool = False
    metadata: tuple[str, ...] = ()
    longest_side: int = 2**31 - 1
    lossy: bool = False  # whether --quality applies
    floats: bool = False
    own_source: bool = False  # It is written only under the header of a source of this format.


FORMATS = {
    "png": Format(
        (".png", ".apng"), 16, timing=True, bilevel=True, metadata=(*_ALL_METADATA, "gamma")
    ),
    "jpeg": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"),
        alpha=False,
        frames=False,
        cmyk=True,
        metadata=_ALL_METADATA,
        longest_side=65500,
        lossy=True,
    ),
    "tiff": Format(
        (".tif", ".tiff", ".btf"),
        None,
        cmyk=True,
        bilevel=True,
        metadata=_ALL_METADATA,
        floats=True,
    ),
    "bmp": Format((".bmp",), frames=False, bilevel=True, metadata=("dpi",)),
    "gif": Format((".gif",), timing=True, metadata=("text",), longest_side=65535),
    "webp": Format(
        (".webp",), timing=True, longest_side=16383, lossy=True, metadata=("exif", "xmp", "icc")
    ),
    "avif": Format((".avif",), timing=True, lossy=True, metadata=("exif", "xmp", "icc")),
    "heic": Format((".heic", ".heif", ".hif"), lossy=True, metadata=("exif", "xmp", "icc")),
    "pnm": Format(
        (".pnm", ".ppm", ".pgm", ".pbm"),
        16,
        alpha=False,
        frames=False,
        bilevel=True,
        metadata=("text",),
    ),
    "npy": Format((".npy",), None, bilevel=True, floats=True),
    "nifti": Format((".nii", ".nii.gz"), None, floats=True, own_source=True),
    "dicom": Format((".dcm", ".dicom"), None, own_source=True),
    "mrc": Format(
        (".mrc", ".mrcs", ".mrc.gz", *_SHARED_SUFFIXES), None, floats=True, own_source=True
    ),
    "fits": Format(
        (".fits", ".fit", ".fts", ".fz", ".fits.gz"), None, floats=True, own_source=True
    ),
}

_SIGNATURES = {
    # First, since its preamble may be a TIFF's header. Old files start with the data set itself.
    "dicom": (
        rb".{128}DICM|\x08\0[\0\x01\x05\x08\x12\x16]\0(?:UL|CS|DA|UI|.\0\0\0)|"
        rb"\x02\0\0\0UL\x04\0"
    ),
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "gif": rb"GIF8[79]a",
    "webp": rb"RIFF....WEBP",
    "avif": rb"....ftyp(?:....){0,8}avi[fs]",
    "heic": rb"....ftyp(?:hei[cxms]|hev[cx]|m[is]f1)",
    "npy": rb"\x93NUMPY",
    "nifti": rb".{344}n\+1\0|....n\+2\0",
    "mrc": rb".{208}MAP[ \0]",
    "fits": rb"SIMPLE  = +T",
}
_RAW = (
    "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef "
    "raf raw rw2 rwl sr2 srf srw x3f"
)
_OTHER_IMAGES = "czi dds exr hdr ico j2k jp2 jxl jxr lif nd2 nrrd pam pcx pfm psb psd qoi tga xcf"
_CLUTTER = (".thm", ".lrv")  # A camera's previews of its videos.


def format_of_name(name: str) -> tuple[str | None, str]:
    """The format that a file name suggests, and the name without its suffix."""
    for format, known in FORMATS.items():
        for suffix in known.suffixes:
            if name.lower().endswith(suffix):
                return format, name[: -len(suffix)]
    return None, name


def identify(path: Path) -> tuple[str | None, str | None]:
    """(format, None) for an image, (None, why) for one that we cannot read, else (None, None)."""
    suffix = path.suffix.lower()
    if path.name.startswith("._") or suffix in _CLUTTER:
        return None, None
    if suffix[1:] in _RAW.split():
        return None, "It is a camera raw file. Develop it to a 16-bit TIFF first."
    expected, _ = format_of_name(path.name)
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        return None, f"It cannot be read: {error.strerror}." if expected else None
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            inner = zlib.decompressobj(31).decompress(head, 348)
            zipped = (re.match(_SIGNATURES[f], inner, re.DOTALL) for f in ("nifti", "mrc", "fits"))
            head = inner if any(zipped) else head
    for format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return format, None
    if PNM_HEADER.match(head):
        return "pnm", None
    if expected == "mrc" and _is_old_mrc(head):
        return "mrc", None
    if expected and not path.name.lower().endswith(_SHARED_SUFFIXES):
        why = f"Its content is not {expected.upper()} or any other image format that gpudiff reads."
        return None, why if head else "It is empty."
    if suffix[1:] in _OTHER_IMAGES.split():
        return None, f"gpudiff does not read {suffix} files. Convert it to TIFF or PNG first."
    return None, None


def _is_old_mrc(head: bytes) -> bool:
    """Files from before 2000 have no signature, but start with three sizes and a mode."""
    fields = (struct.unpack_from(f"{order}4I", head) for order in "<>" if len(head) >= 1024)
    return any(0 < min(sizes) <= max(sizes) < 2**20 and mode <= 12 for *sizes, mode in fields)
