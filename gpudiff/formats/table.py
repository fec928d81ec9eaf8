"""The formats: what each can hold, and how to tell them apart by content."""

import re
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .pnm import HEADER as PNM_HEADER
from .video import containers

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
    header: bool = False  # It has a header of its own, which no other format holds.
    real_values: bool = False  # A conversion applies its scaling.
    names_axes: bool = True
    always_rewritten: bool = False  # All files of a series join the new one, changed or not.
    camera_raw: bool = False  # It holds a sensor's values, which are developed to be seen.
    any_suffix: bool = False  # Its names often have none, or end in part of an identifier.


def _scientific(*suffixes: str, floats: bool = True, **more: Any) -> Format:
    return Format(suffixes, None, floats=floats, own_source=True, header=True, **more)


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
    "npy": Format((".npy",), None, bilevel=True, floats=True, names_axes=False),
    "nifti": Format((".nii", ".nii.gz"), None, floats=True, own_source=True),
    "dicom": _scientific(
        ".dcm", ".dicom", ".dcm.gz", floats=False, always_rewritten=True, any_suffix=True
    ),
    "mrc": _scientific(".mrc", ".mrcs", ".mrc.gz", *_SHARED_SUFFIXES),
    "fits": _scientific(".fits", ".fit", ".fts", ".fz", ".fits.gz", real_values=True),
    "nrrd": _scientific(".nrrd", ".nhdr"),
    "metaimage": _scientific(".mha", ".mhd"),
    "mgh": _scientific(".mgz", ".mgh", ".mgh.gz"),
    "exr": _scientific(".exr"),
    "jxl": Format((".jxl",), 16, frames=False, lossy=True, metadata=("exif", "xmp")),
    "jpeg2000": Format((".jp2", ".j2k", ".j2c", ".jpf", ".jpx"), 16, frames=False),
    "dng": Format((".dng",), 16, frames=False, own_source=True, camera_raw=True),
}
# Cameras' own formats are read by `raw`, as DNG is, and written as DNG.
_RAW = (
    "3fr arw cr2 cr3 crw dcr erf fff iiq kdc mef mos mrw nef nrw orf pef "
    "raf rw2 rwl sr2 srf srw x3f"
)
_PANASONIC = b"IIU\0"  # and Leica
# These are read by the modules of `vendors`, and written as OME-TIFF.
VENDORS = {
    "czi": (".czi",),
    "lsm": (".lsm",),
    "stk": (".stk",),
    "nd2": (".nd2",),
    "lif": (".lif",),
    "dm": (".dm3", ".dm4"),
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
    "nrrd": rb"NRRD000\d\r?\n",
    "metaimage": rb"(?:\w+ *=[^\n]*\n){0,9}NDims *=",
    "exr": rb"v/1\x01",
    "jxl": rb"\0\0\0\x0cJXL \r\n\x87\n",
    "jpeg2000": rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
    "czi": rb"ZISRAWFILE",
    "nd2": rb"\xda\xce\xbe\x0a",
    "lif": rb"\x70\0\0\0....\x2a",
}
# These are too short, or are another format's too, so they count only under the right name.
_WEAK_SIGNATURES = {
    "jxl": rb"\xff\x0a",
    "mgh": rb"\0\0.\x01",
    "dm": rb"\0\0\0[\x03\x04]",
    "lsm": _SIGNATURES["tiff"],
    "stk": _SIGNATURES["tiff"],
    "nd2": _SIGNATURES["jpeg2000"],
}
_MAY_BE_ZIPPED = ("nifti", "mrc", "fits", "dicom", "mgh")
_OTHER_IMAGES = (
    "bif bpg cin dds dpx dv emd flif hdr ico icns ics ims jng jxr lof lei mnc mrxs oib oif oir "
    "pam pcx pfm pic pict psb psd qoi ras raw ser sgi spe tga vsi wdp xcf xisf xlef xpm zvi"
)
_CLUTTER = (".thm", ".lrv")  # A camera's previews of its videos.


def format_of_name(name: str) -> tuple[str | None, str]:
    """The format that a file name suggests, and the name without its suffix."""
    for format, known in FORMATS.items():
        for suffix in known.suffixes:
            if name.lower().endswith(suffix):
                return format, name[: -len(suffix)]
    return None, name


def written_as(format: str) -> str:
    """The format that a file of some format is written in, unless the user chooses one."""
    return "tiff" if format in VENDORS else format


def is_camera_raw(format: str | None) -> bool:
    """Whether what `identify` found is a camera raw file."""
    return format in FORMATS and FORMATS[format].camera_raw


def output_name(name: str, own: str | None, format: str | None) -> str:
    """The name for the result of a file of its `own` format, in the one chosen."""
    if own in VENDORS and format in (None, "tiff"):
        return f"{name}.ome.tif"
    if is_camera_raw(own) and not name.lower().endswith(
        ".dng"
    ):  # It often lies beside a JPEG or a DNG of the same stem.
        return name + FORMATS[format or "dng"].suffixes[0]
    named, stem = format_of_name(name)
    return name if format in (None, named) else stem + FORMATS[format or ""].suffixes[0]


def _is_cameras_own(name: str) -> bool:
    return Path(name).suffix[1:].lower() in _RAW.split()


def is_zipped(name: str) -> bool:
    """Whether a name calls for gzip."""
    return name.lower().endswith((".gz", ".mgz"))


def may_be_named(format: str | None, name: str) -> bool:
    """Whether a name without a known suffix suits a format."""
    return (
        format in FORMATS
        and FORMATS[format or ""].any_suffix
        and not Path(name).suffix[1:].isalpha()
    )


def identify(path: Path) -> tuple[str | None, str | None]:
    """(format, None) for an image, (None, why) for one that we cannot read, else (None, None)."""
    suffix = path.suffix.lower()
    if path.name.startswith("._") or suffix in _CLUTTER:
        return None, None
    if suffix == ".dng" or _is_cameras_own(path.name):  # Most start as any TIFF does.
        return "dng", None
    vendor = next((name for name, suffixes in VENDORS.items() if suffix in suffixes), None)
    expected = vendor or format_of_name(path.name)[0]
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        return None, f"It cannot be read: {error.strerror}." if expected else None
    if suffix == ".raw" and head.startswith(_PANASONIC):  # Any other such file is bare numbers.
        return "dng", None
    if format := _by_content(head, expected):
        return format, None
    if expected and not path.name.lower().endswith(_SHARED_SUFFIXES):
        why = f"Its content is not {expected.upper()} or any other image format that gpudiff reads."
        return None, why if head else "It is empty."
    if suffix[1:] in _OTHER_IMAGES.split():
        return None, f"gpudiff does not read {suffix} files. Convert it to TIFF or PNG first."
    return None, None


def is_read_as_video(path: Path) -> bool:
    """Whether a file is a video that this installation reads, and no misnamed picture."""
    if not path.is_file() or path.name.startswith("._") or not containers.is_video(path):
        return False
    return containers.why_not_read(path.name) is None and identify(path)[0] is None


def why_not_read(path: Path) -> str:
    """For a file that `identify` does not take for an image."""
    if containers.is_video(path):
        return "Only `gpudiff batch` and `gpudiff denoise` take videos. Save a frame of it first."
    return "Its format is not one that gpudiff reads. If it is an image, convert it to TIFF or PNG."


def _by_content(head: bytes, expected: str | None) -> str | None:
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            inner = _by_signature(zlib.decompressobj(31).decompress(head, 348), expected)
            return inner if inner in _MAY_BE_ZIPPED else None
    return _by_signature(head, expected)


def _by_signature(head: bytes, expected: str | None) -> str | None:
    weak = [(expected, _WEAK_SIGNATURES[expected])] if expected in _WEAK_SIGNATURES else []
    for format, signature in (*weak, *_SIGNATURES.items()):
        if re.match(signature, head, re.DOTALL):
            return format
    if PNM_HEADER.match(head):
        return "pnm"
    return "mrc" if expected == "mrc" and _is_old_mrc(head) else None


def _is_old_mrc(head: bytes) -> bool:
    """Files from before 2000 have no signature, but start with three sizes and a mode."""
    fields = (struct.unpack_from(f"{order}4I", head) for order in "<>" if len(head) >= 1024)
    return any(0 < min(sizes) <= max(sizes) < 2**20 and mode <= 12 for *sizes, mode in fields)
