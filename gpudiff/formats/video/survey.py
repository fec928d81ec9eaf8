"""Looking a video over before any frame is decoded: what it holds, and whether it is whole."""

import zlib
from collections import Counter
from dataclasses import dataclass
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from ..document import FileError
from . import containers, matroska

_SLACK_FRAMES, _SLACK_SECONDS = 3, 0.1  # by which a whole video may end before its header says
# These codecs make a picture of any bytes. Their encoders leave no sector of zeros within a frame.
_DECODE_ANYTHING, _HOLE = ("vp8", "vp9"), bytes(512)
_BITS_REVERSED = bytes(int(f"{n:08b}"[::-1], 2) for n in range(256))


@dataclass
class Track:
    """One stream, as its packets show it. Times are in seconds."""

    kind: str  # video, cover, audio, subtitle, data or attachment
    codec: str
    tags: dict[str, str]
    stated: float | None  # its length, by the header
    packets: int = 0
    size: int = 0
    start: float = inf
    end: float = -inf

    def add(self, packet: Any) -> None:
        """Count a packet."""
        self.packets += 1
        self.size += packet.size
        if (time := packet.dts if packet.pts is None else packet.pts) is not None:
            self.start = min(self.start, float(time * packet.time_base))
            self.end = max(self.end, float((time + (packet.duration or 0)) * packet.time_base))


class Survey(NamedTuple):
    """A whole video."""

    frames: int
    pixels: int  # of one frame
    container: str  # FFmpeg's names for its family
    tracks: dict[int, Track]  # by their indices
    tags: dict[str, str]
    chapters: int


def survey(path: Path) -> Survey:
    """Read all packets, and raise a FileError if any are missing or spoilt."""
    with containers.opened(path) as container:
        found = summary(container)
        # FFmpeg takes the end of a truncated file for that of the video, and skips over holes.
        video = containers.moving_pictures(container)[0]
        stated = (container.duration or 0) / containers.library().time_base
        if found.container == "avi":  # Its duration is reckoned from what is there.
            stated = float(video.frames * video.time_base)
        listed = len(video.index_entries) if found.container == "avi" else 0
        own = found.tracks[video.index]
    end = max(0, *(track.end for track in found.tracks.values()))
    slack = max(_SLACK_FRAMES * (own.end - own.start) / max(found.frames, 1), _SLACK_SECONDS)
    if not found.frames or not end >= stated - slack:
        raise containers.damaged(f"it has {end:.1f} of its {stated:.1f} seconds")
    if own.packets < listed:
        raise containers.damaged(f"there is a hole: it has {own.packets} of its {listed} frames")
    if "matroska" in found.container:
        with path.open("rb") as file:
            if fault := matroska.find_damage(file):
                raise containers.damaged(fault)
    return found


def summary(container: Any) -> Survey:
    """That of an open container, whose packets this uses up."""
    streams = containers.moving_pictures(container)
    if not streams or streams[0].codec_context is None:
        raise FileError("It holds no video that FFmpeg can decode. Convert it to H.264 first.")
    video = streams[0]
    tracks = {stream.index: _track(stream) for stream in container.streams}
    checksums: Counter[bool] = Counter()
    frames = 0
    for packet in container.demux():
        if packet.is_corrupt:
            raise containers.damaged("it ends within a frame, or there is a hole in a stream")
        if packet.size and packet.stream.index in tracks:
            tracks[packet.stream.index].add(packet)
        if packet.size and packet.stream is video:
            frames += not packet.is_discard
            if video.codec_context.name == "ffv1":
                checksums[_has_sound_checksums(bytes(packet))] += 1
            if video.codec_context.name in _DECODE_ANYTHING and _HOLE in bytes(packet).rstrip(
                b"\0"
            ):
                raise containers.damaged(f"there is a hole in frame {frames}")
    if len(checksums) > 1:  # If none is sound, it has none.
        raise containers.damaged(f"{checksums[False]} of its frames failed their checksum")
    pixels = video.codec_context.width * video.codec_context.height
    chapters = len(container.chapters())
    return Survey(frames, pixels, container.format.name, tracks, dict(container.metadata), chapters)


def _track(stream: Any) -> Track:
    kind = "cover" if containers.is_cover(stream) else stream.type
    codec = stream.codec_context.codec.canonical_name if stream.codec_context else ""
    stated = (
        float(stream.duration * stream.time_base) if stream.duration and stream.time_base else None
    )
    return Track(kind, codec, dict(stream.metadata), stated)


def _has_sound_checksums(frame: bytes) -> bool:
    """Each slice of FFV1 ends so that its CRC is 0. FFmpeg conceals one that fails, with no error.

    zlib's CRC takes the bits in the other order, and inverts its start and its result.
    """
    return zlib.crc32(frame.translate(_BITS_REVERSED), 0xFFFFFFFF) == 0xFFFFFFFF
