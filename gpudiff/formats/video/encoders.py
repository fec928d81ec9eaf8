"""Choosing a video's encoder and its settings: the source's own codec, finely enough."""

from typing import Any, NamedTuple

import numpy as np

from ..document import FileError
from . import containers
from .reading import Clip

DEFAULT_QUALITY = 90
# Where FFmpeg's first encoder for a codec is not the one of its name.
_ENCODERS = {"h264": "libx264", "hevc": "libx265", "vp8": "libvpx", "vp9": "libvpx-vp9"}
_ENCODERS |= {"av1": "libsvtav1", "prores": "prores_ks", "msmpeg4v3": "msmpeg4"}
_QUANTISED = ("mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "msmpeg4", "msmpeg4v2", "wmv2")
_FIXED_RATE = ("dvvideo", "cfhd")
_PRORES = {"Proxy": 0, "LT": 1, "Standard": 2, "HQ": 3, "4444": 4, "XQ": 5}
_NO_LIMIT = 1 << 30  # bits a second


class Encoder(NamedTuple):
    """FFmpeg's name for one, its options, and the pixel format that it takes."""

    name: str
    options: dict[str, str]
    pixel_format: str
    own: bool  # It writes the source's codec.


def choose(clip: Clip, first: Any, container: str, quality: int | None) -> Encoder:
    """From the clip's `first` frame too. A lossless clip stays so, unless a quality is given."""
    codec = clip.stream.codec_context.codec.canonical_name
    stored = clip.format.stored
    lossless = clip.is_lossless(first) and quality is None
    name = _ENCODERS.get(codec, codec)
    if name == "libx264" and clip.format.colours == "rgb":
        name, stored = "libx264rgb", "rgb24"
    if name == "prores_ks":  # It is decoded with more bits than it is encoded with.
        stored = stored.replace("p12", "p10")
    options = _options(name, clip, lossless, quality or DEFAULT_QUALITY)
    if options is not None and _takes(name, stored):
        if name == "libx265":
            options["x265-params"] += _hdr_levels(first)
        return Encoder(name, options, stored, own=True)
    for name in ["libvpx-vp9"] if container == "webm" else ["libx264", "libx265", "ffv1"]:
        if _takes(name, clip.format.planar):
            options = _options(name, clip, lossless, quality or DEFAULT_QUALITY)
            return Encoder(name, options or {}, clip.format.planar, own=False)
    raise FileError(
        f"No encoder here writes {codec} as {clip.format.stored}. Convert it to FFV1 in MKV first."
    )


def _takes(name: str, pixel_format: str) -> bool:
    av = containers.library()
    try:
        formats = av.Codec(name, "w").video_formats
    except ValueError:
        return False
    return not formats or pixel_format in [format.name for format in formats]


def _options(name: str, clip: Clip, lossless: bool, quality: int) -> dict[str, str] | None:
    """None for an encoder that we do not know how to set. A quality of 90 is x264's CRF 12."""
    decoder = clip.stream.codec_context
    crf = min(7 + (100 - quality) / 2, 51)
    if name in ("libx264", "libx264rgb"):
        return {"preset": "faster", "rc-lookahead": "8"} | (
            {"qp": "0"} if lossless else {"crf": f"{crf:.1f}"}
        )
    if name == "libx265":
        rate = "lossless=1" if lossless else f"crf={crf:.1f}"
        return {"preset": "veryfast", "x265-params": f"log-level=none:{rate}"}
    if name in ("libvpx", "libvpx-vp9"):
        limit = str(_NO_LIMIT if name == "libvpx" else 0)
        setting = {"lossless": "1"} if lossless else {"crf": str(round(crf)), "b": limit}
        return {"cpu-used": "5", "row-mt": "1"} | setting
    if name == "libsvtav1":
        return {"preset": "9", "crf": str(round(crf))}
    if name == "prores_ks":
        return {"profile": str(_PRORES.get(decoder.profile, 3))}
    if name == "dnxhd" and (decoder.profile or "").startswith("DNXHR"):
        return {"profile": decoder.profile.lower().replace(" ", "_")}
    if name in _QUANTISED:
        step = str(min(max(round(2 ** ((crf - 10) / 6)), 1), 31))
        return {"qmin": step, "qmax": step, "b": str(_NO_LIMIT), "bt": str(_NO_LIMIT)}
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
