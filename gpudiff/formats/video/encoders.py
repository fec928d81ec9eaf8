"""The encoders to try for a video, and their settings. The source's own codec comes first."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..document import FileError
from . import containers
from .planes import PixelFormat
from .reading import Clip

DEFAULT_QUALITY = 90
# Where FFmpeg's first encoder for a codec is not the one of its name.
_ENCODERS = {"h264": "libx264", "hevc": "libx265", "vp8": "libvpx", "vp9": "libvpx-vp9"}
_ENCODERS |= {"av1": "libsvtav1", "prores": "prores_ks", "msmpeg4v3": "msmpeg4", "flv1": "flv"}
_STAND_INS = ("libx264", "libx265", "libvpx-vp9", "ffv1")
_QUANTISED = {"mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "h263", "flv", "wmv1", "wmv2"}
_QUANTISED |= {"msmpeg4", "msmpeg4v2"}
_FIXED_RATE = ("dvvideo", "cfhd")
_PRORES = {"Proxy": 0, "LT": 1, "Standard": 2, "HQ": 3, "4444": 4, "XQ": 5}
_NO_LIMIT = 1 << 30  # bits a second


class Encoder(NamedTuple):
    """FFmpeg's name for one, its options, and the pixel format that it takes."""

    name: str
    options: dict[str, str]
    pixel_format: str
    own: bool  # It writes the source's codec.
    lossless: bool
    tagged: bool = False  # It keeps the source's four letters for the codec.


def candidates(clip: Clip, first: Any, quality: int | None, *, fast: bool) -> Iterator[Encoder]:
    """From the clip's `first` frame too. A lossless clip stays so, unless a quality is given."""
    codec = clip.stream.codec_context.codec.canonical_name
    lossless = clip.is_lossless(first) and quality is None
    own = _ENCODERS.get(codec, codec)
    for family in dict.fromkeys([own, *_STAND_INS]):
        name = "libx264rgb" if (family, clip.format.colours) == ("libx264", "rgb") else family
        options = _options(name, clip, lossless, quality or DEFAULT_QUALITY, fast)
        if name == "libx265" and options:
            options["x265-params"] += _hdr_levels(first)
        for pixel_format in _pixel_formats(name, clip.format) if options is not None else ():
            encoder = Encoder(name, options or {}, pixel_format, family == own, lossless)
            if encoder.own:
                yield encoder._replace(tagged=True)
            yield encoder


def _pixel_formats(name: str, format: PixelFormat) -> list[str]:
    """Those of an encoder that hold the same values: the source's own, and then the others."""
    try:
        offered = containers.library().Codec(name, "w").video_formats
    except ValueError:
        return []
    # ProRes is decoded with more bits than it is encoded with.
    planar = format.planar.replace("p12", "p10") if name == "prores_ks" else format.planar
    found = [] if offered else [format.stored]
    for each in offered or ():
        with suppress(FileError):
            if PixelFormat.of(each).planar.replace("yuvj", "yuv") == planar.replace("yuvj", "yuv"):
                found.append(each.name)
    return sorted(found, key=lambda each: each != format.stored)[:2]


def _options(
    name: str, clip: Clip, lossless: bool, quality: int, fast: bool
) -> dict[str, str] | None:
    """None for an encoder that we do not know how to set. A quality of 90 is x264's CRF 12."""
    decoder = clip.stream.codec_context
    crf = min(7 + (100 - quality) / 2, 51)
    if name in ("libx264", "libx264rgb"):
        # Trellis quantisation takes much of the encoder's time, and gains nothing at CRF 12.
        return {"preset": "veryfast" if fast else "faster", "rc-lookahead": "8", "trellis": "0"} | (
            {"qp": "0"} if lossless else {"crf": f"{crf:.1f}"}
        )
    if name == "libx265":
        rate = "lossless=1" if lossless else f"crf={crf:.1f}"
        return {"preset": "veryfast", "x265-params": f"log-level=none:{rate}"}
    if name in ("libvpx", "libvpx-vp9"):
        limit = str(_NO_LIMIT if name == "libvpx" else 0)
        setting = {"lossless": "1"} if lossless else {"crf": str(round(crf)), "b": limit}
        return (
            {"cpu-used": "5", "row-mt": "1"}
            | setting
            | ({"auto-alt-ref": "0"} if clip.format.alpha else {})
        )
    if name == "libsvtav1":
        return {"preset": "9"} | (
            {"svtav1-params": "lossless=1"} if lossless else {"crf": str(round(crf))}
        )
    if name == "prores_ks":
        return {"profile": str(_PRORES.get(decoder.profile, 3))}
    if name == "dnxhd":  # The older DNxHD takes only a table of sizes and rates.
        by_depth = "DNXHR HQX" if clip.format.bits > 8 else "DNXHR HQ"
        profile = decoder.profile if (decoder.profile or "").startswith("DNXHR") else by_depth
        return {"profile": profile.lower().replace(" ", "_")}
    if name in _QUANTISED:
        step = str(min(max(round(2 ** ((crf - 10) / 6)), 1), 31))
        return {"qmin": step, "qmax": step, "b": str(_NO_LIMIT), "bt": str(_NO_LIMIT)}
    if name == "jpeg2000":
        return {"pred": "dwt53"}
    if name == "ffv1":
        return {"level": "3"}
    return {} if name in _FIXED_RATE or _is_only_lossless(name) else None


def _hdr_levels(frame: Any) -> str:
    """x265's settings for those that a frame states. It counts 1/50,000 in colour, 1/10,000 nit."""
    settings = ""
    if display := frame.side_data.get("MASTERING_DISPLAY_METADATA"):
        ratios = np.frombuffer(bytes(display), np.int32, 20).reshape(5, 2, 2)
        values = ratios[..., 0] / ratios[..., 1].clip(1) * np.c_[[50_000] * 4 + [10_000]]
        red, green, blue, white, (least, most) = values.round().astype(int).tolist()
        pairs = {"G": green, "B": blue, "R": red, "WP": white, "L": (most, least)}
        settings += ":master-display=" + "".join(
            f"{name}({a},{b})" for name, (a, b) in pairs.items()
        )
    if content := frame.side_data.get("CONTENT_LIGHT_LEVEL"):
        settings += ":max-cll={},{}".format(*np.frombuffer(bytes(content), np.uint32, 2))
    return settings


def _is_only_lossless(name: str) -> bool:
    try:
        codec = containers.library().Codec(name, "w")
    except ValueError:
        return False
    return bool(not codec.lossy or name == "png")
