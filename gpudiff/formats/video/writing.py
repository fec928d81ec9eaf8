"""Writing a clip's new frames with its old times, beside copies of its other streams."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import IO, Any

from ..document import FileError
from . import containers, encoders, matroska
from .reading import Clip, Run

_COLOUR_TAGS = ("color_range", "color_primaries", "color_trc", "colorspace")
_FINEST_MPEG_TICK = Fraction(1, 65535)
# PyAV has no way to set these on a stream, but a copy of the source has them.
_ONLY_BY_COPYING = (
    *("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "AMBIENT_VIEWING_ENVIRONMENT"),
    *("SPHERICAL", "STEREO3D", "ICC_PROFILE"),
)
_STALE_TAGS = ("DURATION", "BPS", "NUMBER_OF_BYTES", "_STATISTICS")  # at the start of Matroska's
_USUAL_MOV_TAGS = {
    *("major_brand", "minor_version", "compatible_brands", "creation_time", "encoder", "title"),
    *("artist", "album", "date", "comment", "genre", "copyright", "location", "location-eng"),
}


class Writer:
    """It starts the file when it has seen the first run of frames."""

    def __init__(self, clip: Clip, output: Any, quality: int | None, history: str) -> None:
        self._clip = clip
        self._output = output
        self._quality = quality
        self._history = history
        self._containers = set(clip.container.format.name.split(","))  # that the source may be
        self._streams: dict[int, Any] = {}  # by the index of their sources
        self._encoder: Any = None
        self._durations: dict[int, int] = {}  # by their frames' times, until they are encoded
        self._next_time = 0
        self.notes: list[str] = []

    def write(self, run: Run) -> None:
        """Encode the frames, and copy the packets."""
        with _as_file_error(self._output):
            if self._encoder is None:
                self._start(run.frames)
            for packet in run.packets:
                if packet.stream.index in self._streams:
                    packet.stream = self._streams[packet.stream.index]
                    self._output.mux(packet)
            for frame in run.frames:
                self._mux(self._encoder.encode(self._prepared(frame)))

    def finish(self) -> None:
        """Write what the encoder still holds, and the container's index."""
        with _as_file_error(self._output):
            self._mux(self._encoder.encode(None))
            self._output.close()

    def _prepared(self, frame: Any) -> Any:
        source = self._clip.stream
        # AVI has no times of its own, and those that FFmpeg guesses may be out of order.
        guessed = "avi" in self._containers and source.codec_context.has_b_frames
        time = self._next_time if frame.pts is None or guessed else frame.pts
        self._next_time = time + (frame.duration or 1)
        duration = frame.duration
        frame = frame.reformat(format=self._encoder.pix_fmt)
        frame.pts = round(time * source.time_base / self._encoder.time_base)
        frame.time_base = self._encoder.time_base
        frame.pict_type = 0  # The encoder chooses.
        self._durations[frame.pts] = round(duration * source.time_base / self._encoder.time_base)
        return frame

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0)
            packet.stream = self._streams[self._clip.stream.index]
            packet.time_base = self._encoder.time_base
            self._output.mux(packet)

    def _start(self, frames: list[Any]) -> None:
        source = self._clip.container
        for stream in source.streams:
            copy = self._video(frames) if stream is self._clip.stream else self._copy(stream)
            if copy is not None:
                self._streams[stream.index] = copy
                copy.disposition = stream.disposition
                kept = stream.metadata.items()
                copy.metadata.update({k: v for k, v in kept if not k.startswith(_STALE_TAGS)})
        if _needs_aspect(self._clip, self._output.format.name):
            described = self._streams[self._clip.stream.index].metadata
            described["title"] = matroska.padded(described.get("title", ""))
        if len(containers.moving_pictures(source)) > 1:
            self.notes.append("Only its first stream of video was denoised.")
        if frames[0].side_data.get("DOVI_METADATA") is not None:
            self.notes.append("Its Dolby Vision metadata is not kept.")
        commented = any(key.lower() == "comment" for key in source.metadata)
        self._output.metadata.update(
            source.metadata | ({} if commented else {"comment": self._history})
        )
        self._output.set_chapters(source.chapters())
        self._output.start_encoding()

    def _copy(self, stream: Any) -> Any:
        if stream.type == "data" and self._is_implied(stream):
            return None
        if stream.type != "data" or self._holds_data(stream):
            with suppress(ValueError):
                return self._output.add_stream_from_template(stream, opaque=True)
        if stream.type in ("audio", "subtitle"):
            raise FileError(
                f"{self._output.format.name.upper()} cannot hold its {stream.type} "
                f"({stream.name}) as it is. Name the output .mkv."
            )
        self.notes.append(f"Its stream {stream.index}, of {stream.type}, is not kept.")
        return None

    def _is_implied(self, stream: Any) -> bool:
        """The container makes these tracks itself, from its chapters and `timecode` tag."""
        chapters = stream.name == "bin_data" and stream.frames == len(
            self._clip.container.chapters()
        )
        return chapters or "timecode" in stream.metadata

    def _holds_data(self, stream: Any) -> bool:
        return stream.name == "bin_data" and self._output.format.name in ("mov", "mp4")

    def _video(self, frames: list[Any]) -> Any:
        av = containers.library()
        source = self._clip.stream
        decoder = source.codec_context
        chosen = encoders.choose(self._clip, frames[0], self._output.format.name, self._quality)
        described = {kind.name for kind in frames[0].side_data}
        copied = chosen.own and not described.isdisjoint(_ONLY_BY_COPYING)
        if copied:
            stream = self._output.add_stream_from_template(source, opaque=True)
            encoder = av.CodecContext.create(chosen.name, "w")
        else:
            stream = self._output.add_stream(chosen.name, _frame_rate(source))
            encoder = stream.codec_context
            if matrix := frames[0].side_data.get("DISPLAYMATRIX"):
                stream.set_display_matrix(memoryview(bytes(matrix)).cast("i").tolist())
        os.environ.setdefault("SVT_LOG", "1")  # AV1's encoder would list its settings.
        self._configure(encoder, chosen, frames)
        encoder.open()
        if copied:
            stream.codec_context.extradata = encoder.extradata
        if not chosen.own:
            written = encoder.codec.canonical_name
            self.notes.append(f"{decoder.name} is not written, so the result is {written}.")
        elif self._output.format.name in {"mov", "mp4", "avi"} & self._containers:
            stream.codec_context.codec_tag = decoder.codec_tag
        self._encoder = encoder
        return stream

    def _configure(self, encoder: Any, chosen: encoders.Encoder, frames: list[Any]) -> None:
        av = containers.library()
        flags = av.codec.context.Flags
        source = self._clip.stream
        rate = _frame_rate(source)
        encoder.options = dict(chosen.options)
        encoder.height, encoder.width = self._clip.height, self._clip.width
        encoder.pix_fmt = chosen.pixel_format
        encoder.framerate = rate
        too_fine = chosen.name == "mpeg4" and source.time_base < _FINEST_MPEG_TICK
        encoder.time_base = 1 / rate if too_fine else source.time_base
        encoder.thread_type = "AUTO"
        encoder.sample_aspect_ratio = source.sample_aspect_ratio or Fraction(0, 1)
        for tag in _COLOUR_TAGS:
            setattr(encoder, tag, getattr(source.codec_context, tag))
        if self._clip.is_interlaced(frames):
            encoder.field_order = source.codec_context.field_order
            if chosen.name in ("libx264", "mpeg2video", "mpeg4", "prores_ks", "dnxhd"):
                encoder.flags |= flags.interlaced_dct | flags.interlaced_me
        if self._output.format.name == "avi":  # It has no times to tell the order of frames by.
            encoder.max_b_frames = 0
        else:
            encoder.flags |= flags.global_header


def _needs_aspect(clip: Clip, container: str) -> bool:
    return container in ("matroska", "webm") and (clip.stream.sample_aspect_ratio or 1) != 1


def _frame_rate(stream: Any) -> Fraction:
    return stream.guessed_rate or stream.average_rate or Fraction(25)


@contextmanager
def writing(
    clip: Clip, file: IO[bytes], container: str, quality: int | None, history: str
) -> Iterator[Writer]:
    """A writer, whose file is whole if the block ends well."""
    own_tags = container in ("mov", "mp4") and clip.container.metadata.keys() - _USUAL_MOV_TAGS
    options = {"avoid_negative_ts": "disabled"} if container in ("matroska", "webm") else {}
    options |= {"write_crc32": "0"} if _needs_aspect(clip, container) else {}
    options |= {"movflags": "use_metadata_tags"} if own_tags else {}
    output = containers.library().open(
        file, "w", container, container_options=options, metadata_errors="surrogateescape"
    )
    try:
        yield (writer := Writer(clip, output, quality, history))
        writer.finish()
        if _needs_aspect(clip, container):
            shape = clip.stream.sample_aspect_ratio * Fraction(clip.width, clip.height)
            if not matroska.set_aspect(file, shape):
                writer.notes.append(f"Its aspect ratio, {shape}, could not be written.")
    finally:
        with suppress(Exception):  # The first error is the one that counts.
            output.close()


@contextmanager
def _as_file_error(output: Any) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except (containers.library().FFmpegError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise FileError(
            f"It cannot be written as {output.format.name.upper()}: {cause}. Try `gpudiff denoise` "
            "with an output that is named .mkv."
        ) from error
