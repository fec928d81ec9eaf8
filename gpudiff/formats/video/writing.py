"""Writing a clip's new frames with its old times, beside copies of its other streams."""

import io
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from math import inf
from pathlib import Path
from typing import IO, Any, NamedTuple

from .. import provenance
from ..document import FileError
from . import checking, containers, copying, matroska, track
from .checking import Intended
from .reading import Clip
from .survey import Survey
from .track import Timed, VideoTrack

_UNSPECIFIED = (0, 2, 2, 2)  # the values of the colour tags
# What FFmpeg writes in these containers by itself. Any other tag needs another kind of list.
_OF_THE_FILE = {"major_brand", "minor_version", "compatible_brands", "creation_time", "encoder"}
_OF_BOTH = {"title", "artist", "album", "date", "comment", "genre", "copyright", "description"}
_OF_BOTH |= {"keywords", "location", "location-eng"}
_USUAL_TAGS = {
    "mov": _OF_THE_FILE | _OF_BOTH | {"make", "model"},
    "mp4": _OF_THE_FILE | _OF_BOTH | {"album_artist", "composer", "synopsis", "show", "track"},
}
# The tags that may hold the provenance, if the user has not written them.
_FREE_TEXTS = {
    "mp4": ("comment", "description", "synopsis"),
    "mov": ("comment", "keywords"),
    "avi": ("comment", "encoded_by"),
    **dict.fromkeys(("matroska", "webm", "flv"), ("comment", provenance.KEY)),
    "mxf": ("comment_gpudiff",),
}


class Output(NamedTuple):
    """Where a video goes, and how."""

    file: IO[bytes]
    suffix: str
    quality: int | None
    history: str
    fast: bool

    @property
    def container(self) -> str:
        """FFmpeg's name for it."""
        return containers.CONTAINERS[self.suffix]


class Writer:
    """It starts the file when it has seen the first run of frames."""

    def __init__(
        self, clip: Clip, others: Any, container: Any, output: Output, sink: "_Sink"
    ) -> None:
        self._clip = clip
        self._container = container
        self._output = output
        self._sink = sink
        self._copier = copying.Copier(others, container)
        self._track: VideoTrack | None = None
        self._last: tuple[int, int] | None = None  # the last frame's time and length
        self.intended = Intended(array("d"), {}, {})
        self.notes: list[str] = []

    def write(self, frames: list[Any]) -> None:
        """Encode the frames, and copy the packets that go with them."""
        timed = list(map(self._timed, frames))
        times, thumbnails, _ = self.intended
        for n in 0, len(timed) - 1:
            thumbnails[len(times) + n] = track.thumbnail(self._clip, timed[n].frame)
        with _as_file_error(self._output):
            self._track = self._track or self._start(timed)
            for each in timed:
                times.append(float(each.time * self._clip.stream.time_base))
                self._copier.copy_until(times[-1])
                self._track.write(each)
                self._sink.check()

    def finish(self) -> None:
        """Write what is left, and the container's index."""
        assert self._track
        with _as_file_error(self._output):
            self._track.finish()
            self._copier.copy_until(inf)
            self._container.close()

    def _timed(self, frame: Any) -> Timed:
        source = self._clip.stream
        # AVI has no times of its own, and those that FFmpeg guesses may be out of order.
        guessed = "avi" in self._clip.containers and source.codec_context.has_b_frames
        duration = frame.duration or max(round(1 / (self._clip.rate * source.time_base)), 1)
        time = None if guessed else frame.pts
        if time is None or (self._last and time <= self._last[0]):
            time = sum(self._last or ())
        self._last = time, duration
        return Timed(frame, time, duration)

    def _start(self, timed: list[Timed]) -> VideoTrack:
        clip, container = self._clip, self._output.container
        frames = [each.frame for each in timed]
        self.intended.properties.update(checking.properties(clip, frames[0]))
        choice = track.choose(clip, timed, container, self._output.quality, fast=self._output.fast)
        for stream in clip.container.streams:
            if stream is clip.stream:
                video = VideoTrack(clip, self._container, choice, frames)
                copying.describe_like(video.stream, stream)
            else:
                self._copier.add(stream.index)
        if _needs_aspect(clip, container):
            video.stream.metadata["title"] = matroska.padded(video.stream.metadata.get("title", ""))
        if not choice.own:
            codec = containers.library().Codec(choice.name, "w").canonical_name
            name = clip.stream.codec_context.codec.canonical_name
            self.notes.append(f"{name} cannot be written here as it was, so the result is {codec}.")
        if len(containers.moving_pictures(clip.container)) > 1:
            self.notes.append("Only its first stream of video was denoised.")
        self._container.metadata.update(_with_history(clip.container.metadata, self._output))
        self._container.set_chapters(clip.container.chapters())
        self._container.start_encoding()
        return video


def _with_history(tags: dict[str, str], output: Output) -> dict[str, str]:
    """In the first text that is free or ours. If none is, after the user's comment."""
    names = {name.lower(): name for name in tags}
    texts = [names.get(name, name) for name in _FREE_TEXTS.get(output.container, ("comment",))]
    chosen = next((name for name in texts if provenance.is_ours(tags.get(name, ""))), texts[0])
    return tags | {chosen: provenance.extended(tags.get(chosen, ""), output.history)}


def _needs_aspect(clip: Clip, container: str) -> bool:
    return container in containers.MATROSKA_FAMILY and (clip.stream.sample_aspect_ratio or 1) != 1


def _options(clip: Clip, output: Output) -> dict[str, str]:
    container = output.container
    if container in containers.MATROSKA_FAMILY:
        unchecked = {"write_crc32": "0"} if _needs_aspect(clip, container) else {}
        return {"avoid_negative_ts": "disabled"} | unchecked
    if container in _USUAL_TAGS:
        colours = tuple(getattr(clip.stream.codec_context, tag) for tag in track.COLOUR_TAGS)
        # With a list of its own tags, FFmpeg writes no cover.
        covered = any(map(containers.is_cover, clip.container.streams))
        unusual = {name.lower() for name in clip.container.metadata} - _USUAL_TAGS[container]
        flags = {
            "write_colr": colours != _UNSPECIFIED,
            "use_metadata_tags": unusual and not covered,
        }
        return {"movflags": "".join(f"+{flag}" for flag in flags if flags[flag]) or "0"}
    return {"mpegts_m2ts_mode": "1"} if output.suffix in (".m2ts", ".mts") else {}


class _Sink:
    """PyAV prints each error of a file after the first. This holds the first, to raise it later."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._error: OSError | None = None
        self.tell = file.tell

    def write(self, data: bytes) -> int:
        try:
            return len(data) if self._error else self._file.write(data)
        except OSError as error:
            self._error = error
            return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return offset if self._error else self._file.seek(offset, whence)
        except OSError as error:  # It writes what it holds first.
            self._error = error
            return offset

    def check(self) -> None:
        if self._error:
            raise self._error


@contextmanager
def writing(clip: Clip, source: Path, found: Survey, output: Output) -> Iterator[Writer]:
    """A writer. If the block ends well, its file is whole, and has been read back."""
    sink = _Sink(output.file)
    container = containers.library().open(
        sink,
        "w",
        output.container,
        container_options=_options(clip, output),
        metadata_errors="surrogateescape",
    )
    with containers.opened(source) as others:
        try:
            yield (writer := Writer(clip, others, container, output, sink))
            writer.finish()
        finally:
            with suppress(Exception):  # The first error is the one that counts.
                container.close()
    sink.check()
    if _needs_aspect(clip, output.container):
        shape = clip.stream.sample_aspect_ratio * Fraction(clip.width, clip.height)
        matroska.set_aspect(output.file, shape)
    output.file.flush()
    writer.notes += checking.check(found, writer.intended, output.file, output.quality)


@contextmanager
def _as_file_error(output: Output) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except (containers.library().FFmpegError, ValueError) as error:
        raise FileError(
            f"FFmpeg refuses its streams or their times in {output.container.upper()}. "
            + copying.conversion_advice(output.container)
        ) from error
