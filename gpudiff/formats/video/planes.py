"""A frame's values as arrays, in their own depth and colour space."""

import re
from typing import Any, Literal, NamedTuple

import numpy as np

from ..document import FileError

_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(\d+le)?")
# Packed formats, and the planar ones that hold the same values.
_UNPACKED = {
    "rgb24|bgr24|rgb0|bgr0|0rgb|0bgr": "gbrp",
    "rgba|bgra|argb|abgr": "gbrap",
    "(rgb|bgr)48[bl]e": "gbrp16le",
    "(rgba|bgra)64[bl]e": "gbrap16le",
    "yuyv422|uyvy422|yvyu422": "yuv422p",
    "nv12|nv21": "yuv420p",
    "gray16be": "gray16le",
}


class PixelFormat(NamedTuple):
    """How a clip's frames are worked on."""

    stored: str
    planar: str
    colours: Literal["grey", "rgb", "yuv"]
    bits: int

    @classmethod
    def of(cls, format: Any) -> "PixelFormat":
        """From PyAV's description."""
        packed = (planar for names, planar in _UNPACKED.items() if re.fullmatch(names, format.name))
        planar = format.name if _PLANAR.fullmatch(format.name) else next(packed, None)
        if planar is None:
            raise FileError(
                f"Its pixel format is {format.name}, and gpudiff reads YUV, RGB and grey of 8 to "
                "16 bits. Convert it first, as in `ffmpeg -i IN -c:v ffv1 -pix_fmt bgr0 OUT.mkv`."
            )
        bits = format.components[0].bits
        if planar.startswith("gray"):
            return cls(format.name, planar, "grey", bits)
        return cls(format.name, planar, "rgb" if planar.startswith("gbr") else "yuv", bits)

    @property
    def alpha(self) -> bool:
        """Whether it has a plane of transparency."""
        return self.planar.startswith(("yuva", "gbrap"))

    def all_planes(self, frame: Any) -> list[np.ndarray]:
        """Views of a planar frame's planes, as they are stored."""
        dtype = np.dtype("u1" if self.bits == 8 else "<u2")
        return [
            np.ndarray((each.height, each.width), dtype, each, 0, (each.line_size, dtype.itemsize))
            for each in frame.planes
        ]

    def planes(self, frame: Any) -> list[np.ndarray]:
        """Those of its grey, its R, G and B, or its Y, U and V. Alpha is left out."""
        views = self.all_planes(frame)
        return [views[n] for n in {"grey": [0], "rgb": [2, 0, 1], "yuv": [0, 1, 2]}[self.colours]]
