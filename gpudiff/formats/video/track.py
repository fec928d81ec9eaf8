"""The new stream of video: the encoder that works here, and frames with their old times."""

import io
import os
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..document import FileError
from . import containers, encoders
from .encoders import Encoder
from .planes import PixelFormat
from .reading import Clip

COLOUR_TAGS = ("color_range", "color_primaries", "color_trc", "colorspace")
# PyAV has no way to set these on a stream, but a copy of the source has them.
ONLY_BY_COPYING = (
    *("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "AMBIENT_VIEWING_ENVIRONMENT"),
    *("SPHERICAL", "STEREO3D", "ICC_PROFILE"),
)
_INTERLACING = ("libx264", "mpeg2video", "mpeg4", "prores_ks", "dnxhd")
_STEADY_RATE = ("avi", "mxf")  # These containers count frames, and have no times to order them by.
_TRIAL_FRAMES, _MOST_REORDERED = 2, 64
_THUMBNAIL_CELLS, _CODING_ERROR = 4, 0.03  # along each side; and as a share of white


class Timed(NamedTuple):
    """A frame, with its time and length in the source's ticks."""

    frame: Any
    time: int
    duration: int


class VideoTrack:
    """Encoders are told that frames come at a steady rate, since some take nothing else."""

    def __init__(self, clip: Clip, output: Any, choice: Encoder, frames: Sequence[Any]) -> None:
        av = containers.library()
        source = clip.stream
        self._output = output
        self._source_tick = source.time_base
        self._times: dict[int, tuple[int, int]] = {}  # of the recent frames, by their numbers
        self._count = 0
        described = {kind.name for kind in frames[0].side_data}
        copied = choice.own and (clip.cropped or not described.isdisjoint(ONLY_BY_COPYING))
        if copied:
            self.stream = output.add_stream_from_template(source, opaque=True)
            self._encoder = av.CodecContext.create(choice.name, "w")
        else:
            self.stream = output.add_stream(choice.name, clip.rate)
            self._encoder = self.stream.codec_context
            if matrix := frames[0].side_data.get("DISPLAYMATRIX"):
                self.stream.set_display_matrix(memoryview(bytes(matrix)).cast("i").tolist())
        container = output.format.name
        own_clock = container not in _STEADY_RATE or container in clip.containers
        self.stream.time_base = source.time_base if own_clock else 1 / clip.rate
        os.environ.setdefault("SVT_LOG", "1")  # AV1's encoder would list its settings.
        self._configure(clip, choice, frames)
        self._encoder.open()
        if copied:
            self.stream.codec_context.extradata = self._encoder.extradata
        if choice.tagged and container in clip.containers:
            self.stream.codec_context.codec_tag = source.codec_context.codec_tag

    def _configure(self, clip: Clip, choice: Encoder, frames: Sequence[Any]) -> None:
        av = containers.library()
        flags = av.codec.context.Flags
        encoder, source = self._encoder, clip.stream
        encoder.options = dict(choice.options)
        encoder.height, encoder.width = clip.height, clip.width
        encoder.pix_fmt = choice.pixel_format
        encoder.framerate = clip.rate
        encoder.time_base = (1 / clip.rate).limit_denominator(2**16 - 1)
        encoder.thread_type = "AUTO"
        encoder.sample_aspect_ratio = source.sample_aspect_ratio or Fraction(0, 1)
        for tag in COLOUR_TAGS:
            setattr(encoder, tag, getattr(source.codec_context, tag))
        if clip.is_interlaced(frames):
            encoder.field_order = source.codec_context.field_order
            if choice.name in _INTERLACING:
                encoder.flags |= flags.interlaced_dct | flags.interlaced_me
        if self._output.format.name in _STEADY_RATE:
            encoder.max_b_frames = 0
        elif self._output.format.flags & av.format.Flags.global_header.value:
            encoder.flags |= flags.global_header

    def write(self, timed: Timed) -> None:
        """Encode a frame."""
        frame = _in_format(timed.frame, self._encoder.pix_fmt)
        frame.pts, frame.time_base = self._count, self._encoder.time_base
        frame.duration = 1
        frame.pict_type = 0  # The encoder chooses.
        self._times[self._count] = timed.time, timed.duration
        self._count += 1
        self._mux(self._encoder.encode(frame))

    def finish(self) -> None:
        """Write what the encoder still holds."""
        packets = self._encoder.encode(None)
        if self._encoder.name == "libx265" and self._count <= 2:
            for number, packet in enumerate(packets, -self._count):
                packet.dts = number  # x265 leaves these uninitialised until a third frame comes.
        self._mux(packets)

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            number = packet.pts if packet.dts is None else packet.dts
            time, duration = self._times[max(number, 0)]
            self._times.pop(number - _MOST_REORDERED, None)
            packet.pts, packet.duration = self._times[packet.pts]
            packet.dts = time + min(number, 0) * duration
            packet.stream = self.stream
            packet.time_base = self._source_tick
            self._output.mux(packet)


def _in_format(frame: Any, name: str) -> Any:
    """Formats that differ only in their stated range must not be converted: the tag says it."""
    own = frame.format.name
    if own == name or own.replace("yuvj", "yuv") != name.replace("yuvj", "yuv"):
        return frame.reformat(format=name)
    copy = containers.library().VideoFrame(frame.width, frame.height, name)
    planes = PixelFormat.of(frame.format).all_planes
    for source, target in zip(planes(frame), planes(copy), strict=True):
        target[...] = source
    return copy


def choose(
    clip: Clip, timed: Sequence[Timed], container: str, quality: int | None, *, fast: bool
) -> Encoder:
    """The first encoder whose frames come back from that container as they went in."""
    frames = [each.frame for each in timed]
    for choice in encoders.candidates(clip, frames[0], quality, fast=fast):
        with suppress(containers.library().FFmpegError, ValueError):
            if _comes_back(clip, timed[:_TRIAL_FRAMES], container, choice, quality):
                return choice
    raise FileError(
        f"No encoder here writes its {clip.width} x {clip.height} frames of {clip.format.stored} "
        f"as {container.upper()}. Use `gpudiff denoise`, with an output that is named .mkv."
    )


def _comes_back(
    clip: Clip, timed: Sequence[Timed], container: str, choice: Encoder, quality: int | None
) -> bool:
    with containers.library().open(file := io.BytesIO(), "w", container) as output:
        track = VideoTrack(clip, output, choice, [each.frame for each in timed])
        for each in timed:
            track.write(each)
        track.finish()
    demuxer = {"vob": "mpeg", "3gp": "mov"}.get(container, container)
    with containers.reading(file, demuxer) as written:
        if not containers.moving_pictures(written):
            return False
        again = Clip(written, file)
        first, *_ = again.frames()
        before, after = (
            c.format.all_planes(f) for c, f in ((clip, timed[0].frame), (again, first))
        )
        if choice.lossless:
            return len(before) == len(after) and all(map(np.array_equal, before, after))
        return are_alike(thumbnail(clip, timed[0].frame), thumbnail(again, first), quality)


def thumbnail(clip: Clip, frame: Any) -> np.ndarray:
    """The means of a few cells of each plane, as shares of white."""
    means = []
    for plane in clip.format.all_planes(frame):
        starts = [
            np.unique(np.arange(_THUMBNAIL_CELLS) * n // _THUMBNAIL_CELLS) for n in plane.shape
        ]
        sums = np.add.reduceat(np.add.reduceat(plane, starts[0], 0, float), starts[1], 1)
        counts = np.outer(*(np.diff([*at, n]) for at, n in zip(starts, plane.shape, strict=True)))
        means.append((sums / counts).ravel())
    return np.concatenate(means) / 2**clip.format.bits


def are_alike(before: np.ndarray, after: np.ndarray, quality: int | None) -> bool:
    """Whether two thumbnails differ only as coding makes them. A chosen quality may be low."""
    allowed = _CODING_ERROR * (1 if quality is None else 4)
    return before.shape == after.shape and bool(np.abs(before - after).max() < allowed)
