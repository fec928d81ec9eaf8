"""A video's other streams, which are copied packet by packet."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..document import FileError
from . import containers

_STALE_TAGS = ("DURATION", "BPS", "NUMBER_OF_BYTES", "_STATISTICS")  # at the start of Matroska's


class Copier:
    """It reads the source on its own, so that no more of the sound is held than is due."""

    def __init__(self, source: Any, output: Any) -> None:
        self._source = source
        self._output = output
        self._streams: dict[int, Any] = {}  # by the index of their sources
        self._packets = self._wanted()
        self._next: Any = None

    def add(self, index: int) -> None:
        """Give the output that stream, if it can hold it. Reading it back tells what is lost."""
        stream = self._source.streams[index]
        container = self._output.format.name
        if containers.is_cover(stream) and container == "matroska":
            self._attach(stream)
        elif stream.type != "data" or self._holds_data(stream):
            with suppress(ValueError):
                self._streams[index] = copy = self._output.add_stream_from_template(stream, True)
                describe_like(copy, stream)
                if container == "avi" and stream.type == "audio":
                    _clear_block_size(copy)
        if index not in self._streams and stream.type in ("audio", "subtitle"):
            named = stream.codec_context.name if stream.codec_context else "an unknown codec"
            raise FileError(
                f"{container.upper()} cannot hold its {stream.type} ({named}) as it is. "
                + conversion_advice(container)
            )

    def _attach(self, cover: Any) -> None:
        """As a stream, it would become a second track of video."""
        codec = cover.codec_context.name.replace("mjpeg", "jpeg")
        name = cover.metadata.get("filename", f"cover.{codec}")
        # A cover's one packet comes before all others.
        packet = next(each for each in self._source.demux() if each.stream is cover)
        self._output.add_attachment(
            name, cover.metadata.get("mimetype", f"image/{codec}"), bytes(packet)
        )

    def _holds_data(self, stream: Any) -> bool:
        if self._output.format.name not in containers.MOV_FAMILY:
            return self._output.format.name == self._source.format.name == "mpegts"
        return stream.name == "bin_data" and stream.frames != len(self._source.chapters())

    def _wanted(self) -> Iterator[Any]:
        for packet in self._source.demux() if self._streams else ():
            if packet.size and packet.stream.index in self._streams:
                yield packet

    def copy_until(self, seconds: float) -> None:
        """Write the packets that come before that time."""
        while (packet := self._next or next(self._packets, None)) is not None:
            self._next = packet
            if packet.dts is not None and packet.dts * packet.time_base > seconds:
                return
            self._next = None
            packet.stream = self._streams[packet.stream.index]
            self._output.mux(packet)


def describe_like(copy: Any, stream: Any) -> None:
    """Give a new stream the tags and the role of an old one."""
    copy.disposition = stream.disposition
    copy.metadata.update(
        {k: v for k, v in stream.metadata.items() if not k.startswith(_STALE_TAGS)}
    )


def conversion_advice(container: str) -> str:
    """For a video that could not be written in that container."""
    if container == "matroska":
        return "Convert its sound first, as in `ffmpeg -i IN -c:v copy -c:a flac -sn OUT.mkv`."
    return "Use `gpudiff denoise`, with an output that is named .mkv."


def _clear_block_size(sound: Any) -> None:
    """With the one that FFmpeg reads for these codecs, an AVI's header gets the wrong length."""
    if sound.codec_context.codec.canonical_name in ("mp3", "ac3"):
        sound.codec_context.options = {"block_align": "0"}
        sound.codec_context.open()
