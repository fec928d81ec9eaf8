"""Reading a new video back, and comparing it with its source and with what was to be written."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from ..document import FileError
from . import containers, track
from .reading import Clip
from .survey import Survey, Track, summary

_LATE_FRAME, _LATE_SOUND = 0.002, 0.1  # seconds
_SPARE_PACKETS = 2  # A container may drop or add a codec's warm-up.
# These tags describe the old file or its coding, and not the recording.
_OF_THE_CODING = (
    *("encoder", "software", "duration", "bps", "number_of_", "_statistics", "alpha_mode"),
    *("major_brand", "minor_version", "compatible_brands", "vendor_id", "handler_name"),
    *("uid", "generation_uid", "product_", "toolkit_", "company_name", "application_platform"),
    *("material_package_", "file_package_", "operational_pattern", "modification_date"),
)
_SIDE_DATA = {
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "A53_CC": "closed captions",
    "MASTERING_DISPLAY_METADATA": "HDR mastering levels",
    "CONTENT_LIGHT_LEVEL": "HDR light levels",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereo layout",
    "ICC_PROFILE": "ICC profile",
}
_COLOURS = {
    "color_range": ("colour range", 0),
    "color_primaries": ("colour primaries", 2),
    "color_trc": ("transfer curve", 2),
    "colorspace": ("colour matrix", 2),
}


class Intended(NamedTuple):
    """What was given to the encoder."""

    times: "array[float]"  # of each frame, in seconds
    thumbnails: dict[int, np.ndarray]  # of some frames, by their numbers
    properties: dict[str, object]


def properties(clip: Clip, first: Any) -> dict[str, object]:
    """How a clip says that it is to be shown, by names for a note. The unspecified are left out."""
    decoder = clip.stream.codec_context
    found: dict[str, object] = {
        "size": (clip.width, clip.height),
        "aspect ratio": clip.stream.sample_aspect_ratio or 1,
        "rotation": first.rotation,
    }
    for tag, (name, unspecified) in _COLOURS.items():
        if (value := getattr(decoder, tag)) != unspecified and clip.format.colours != "rgb":
            found[name] = value
    if found.get("colour range") == 1:  # Players take that for granted.
        del found["colour range"]
    marks = {"interlacing": clip.is_interlaced([first]), "cropping": clip.cropped}
    marks |= {name: first.side_data.get(kind) is not None for kind, name in _SIDE_DATA.items()}
    return found | {name: True for name in marks if marks[name]}


def check(source: Survey, intended: Intended, file: IO[bytes], quality: int | None) -> list[str]:
    """Raise a FileError if pictures or sound differ. Returns notes of the metadata that is lost."""
    try:
        with containers.reading(file) as container:
            result = summary(container)
        with containers.reading(file) as container:
            clip = Clip(container, file)
            steady = result.container in ("avi", "mxf") and result.container != source.container
            shift, shown = _compare_frames(clip, intended, quality, steady=steady)
    except (containers.library().FFmpegError, FileError) as error:
        if isinstance(error, _Mismatch):
            raise
        raise _Mismatch("cannot be read back") from error
    if shown["size"] != intended.properties["size"]:
        raise _Mismatch("has frames of another size")
    lost = [name for name, value in intended.properties.items() if shown.get(name) != value]
    lost += _lost_tags(source.tags, result.tags)
    lost += ["chapters"] * (result.chapters < source.chapters)
    lost += _compare_tracks(source, result, shift)
    return (
        [f"These of its metadata are not kept: {', '.join(dict.fromkeys(lost))}."] if lost else []
    )


class _Mismatch(FileError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"Its result {what}, so nothing was written. Use `gpudiff denoise`, with an output "
            "that is named .mkv, and please report it."
        )


def _compare_frames(
    clip: Clip, intended: Intended, quality: int | None, *, steady: bool
) -> tuple[float, dict[str, object]]:
    """Returns how much later the video starts, and its properties."""
    times = array("d")
    guessed = "avi" in clip.containers and clip.stream.codec_context.has_b_frames
    for frame in clip.frames():
        if not times:
            shown = properties(clip, frame)
        wanted = intended.thumbnails.get(len(times))
        if wanted is not None and not track.are_alike(
            wanted, track.thumbnail(clip, frame), quality
        ):
            raise _Mismatch(f"shows another picture in frame {len(times) + 1}")
        times.append(np.nan if frame.time is None or guessed else frame.time)
    if len(times) != len(intended.times):
        raise _Mismatch(f"has {len(times)} frames, not {len(intended.times)}")
    shifts = np.subtract(times, intended.times)
    shifts = shifts[~np.isnan(shifts)]
    if not len(shifts):
        return 0.0, shown
    if np.ptp(shifts) > _LATE_FRAME + steady / clip.rate:
        raise _Mismatch(f"shows frames up to {np.ptp(shifts):.3f} seconds from their times")
    return float(shifts[0]), shown


def _compare_tracks(source: Survey, result: Survey, shift: float) -> Iterator[str]:
    """Names what is lost of the metadata. The n-th stream of a kind stands for the source's."""
    waiting = defaultdict(list)
    for each in result.tracks.values():
        waiting[each.kind].append(each)
    first_video = next(n for n, each in source.tracks.items() if each.kind == "video")
    for index, before in source.tracks.items():
        if not waiting[before.kind]:
            if before.kind in ("audio", "subtitle") and before.packets:
                raise _Mismatch(f"lacks stream {index}, of {before.kind}")
            yield "cover art" if before.kind == "cover" else f"stream {index} ({before.kind})"
            continue
        after = waiting[before.kind].pop(0)
        if index != first_video and before.kind in ("audio", "video") and before.packets:
            same_header = source.container == result.container == "avi"
            if fault := _fault_in_a_copy(before, after, shift, same_header=same_header):
                raise _Mismatch(f"has {fault} in stream {index}, of {before.kind}")
        if before.kind == "subtitle" and after.size < before.size:
            raise _Mismatch(f"has less text in stream {index}, of subtitles")
        yield from _lost_tags(before.tags, after.tags | result.tags)


def _fault_in_a_copy(before: Track, after: Track, shift: float, *, same_header: bool) -> str | None:
    """A container may cut sound into other packets, or take a header off each."""
    if before.codec != after.codec:
        return "another codec"
    if before.size != after.size and abs(before.packets - after.packets) > _SPARE_PACKETS:
        return f"{after.packets} packets, not {before.packets},"
    moves = [after.start - before.start - shift, after.end - before.end - shift]
    if same_header and before.stated and after.stated:
        moves.append(after.stated - before.stated)
    late = max(map(abs, moves))
    return f"times that are {late:.2f} seconds off" if late > _LATE_SOUND else None


def _lost_tags(before: dict[str, str], after: dict[str, str]) -> list[str]:
    kept = {name.lower(): value for name, value in after.items()}

    def is_lost(name: str, value: str) -> bool:
        if name.startswith(_OF_THE_CODING) or value in ("", "und"):
            return False
        return name not in kept or (name != "creation_time" and not kept[name].startswith(value))

    return [f"the tag {name}" for name, value in before.items() if is_lost(name.lower(), value)]
