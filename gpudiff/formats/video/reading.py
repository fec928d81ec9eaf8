"""Decoding a video in runs of frames."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..document import Document, FileError, Picture
from . import containers
from .planes import PixelFormat

_PROGRESSIVE = 1  # FFmpeg's field orders above this are interlaced.
_LOSSLESS_HEVC = re.compile(rb"x265.* lossless", re.DOTALL)
_QUANTISERS_READ = 4  # frames
_ERROR_A_STEP = 0.18  # Rounding alone would give 0.29, but most coefficients are far below a step.
_SHOWN_FRAMES, _SHOWN_PIXELS = 48, 1 << 25


@dataclass
class Run:
    """Frames in their planar format, and the other streams' packets that came with them."""

    frames: list[Any]
    following: list[Any]  # the first frames of the next run
    packets: list[Any]


class Clip:
    """The first stream of video in an open container."""

    def __init__(self, container: Any) -> None:
        self.container = container
        self.stream = containers.moving_pictures(container)[0]
        decoder = self.stream.codec_context
        if decoder.format is None:
            raise containers.damaged("its first frames cannot be decoded")
        decoder.thread_type = "AUTO"
        decoder.options = {"export_side_data": "venc_params"}
        self.format = PixelFormat.of(decoder.format)
        self.height, self.width = decoder.height, decoder.width
        self.header = bytes(decoder.extradata or b"")  # and then its first packet
        self._count = 0

    def is_interlaced(self, frames: list[Any]) -> bool:
        """Whether the container or the frames say so."""
        stated = self.stream.codec_context.field_order > _PROGRESSIVE
        return stated or any(frame.interlaced_frame for frame in frames)

    def is_lossless(self, frame: Any) -> bool:
        """H.264 and VP9 are so with a quantiser of 0. x265 notes its settings in the stream."""
        decoder = self.stream.codec_context
        codec = decoder.codec.canonical_name
        if codec in ("h264", "vp9"):
            stated = frame.side_data.get("VIDEO_ENC_PARAMS")
            may_be = codec == "vp9" or decoder.profile == "High 4:4:4 Predictive"
            return may_be and stated is not None and stated.qp == 0
        if codec == "hevc":
            return _LOSSLESS_HEVC.search(self.header) is not None
        return codec in ("rawvideo", "v210") or not decoder.codec.lossy

    def coding_error(self, frames: list[Any]) -> float | None:
        """Its deviation in luma: None if there is none, and 0 where the codec does not tell."""
        if self.is_lossless(frames[0]):
            return None
        stated = [frame.side_data.get("VIDEO_ENC_PARAMS") for frame in frames[:_QUANTISERS_READ]]
        if self.stream.codec_context.name != "h264" or None in stated:
            return 0.0
        quantiser = np.mean([each.qp_map().mean() for each in stated])
        return float(_ERROR_A_STEP * 2 ** ((quantiser - 4) / 6))  # H.264's step, in its own depth

    def runs(self, length: int, following: int) -> Iterator[Run]:
        """The last run may be longer by up to `following` frames."""
        frames: list[Any] = []
        packets: list[Any] = []
        for packet in self.container.demux():
            if packet.stream is not self.stream:
                packets += [packet] if packet.size else []
                continue
            if not self._count:
                self.header += bytes(packet)
            frames += map(self._checked, packet.decode())
            while len(frames) > length + following:
                yield Run(frames[:length], frames[length : length + following], packets)
                frames = frames[length:]
                packets = []
        if not frames:
            raise containers.damaged("none of its frames can be decoded")
        yield Run(frames, [], packets)

    def _checked(self, frame: Any) -> Any:
        self._count += 1
        if frame.is_corrupt:
            raise containers.damaged(f"frame {self._count} cannot be decoded")
        if (frame.height, frame.width, frame.format.name) != (
            self.height,
            self.width,
            self.format.stored,
        ):
            raise FileError(
                f"Its size or pixel format changes at frame {self._count}. Cut it there first."
            )
        return (
            frame
            if self.format.stored == self.format.planar
            else frame.reformat(format=self.format.planar)
        )


def opening(path: Path) -> Document:
    """Its first frames as upright RGB, to look at."""
    with containers.opened(path) as container:
        clip = Clip(container)
        count = min(max(_SHOWN_PIXELS // (clip.height * clip.width), 1), _SHOWN_FRAMES)
        frames = next(clip.runs(count, 0)).frames
        pixels = np.stack([frame.to_ndarray(format="rgb24") for frame in frames])
        upright = np.rot90(pixels, round(frames[0].rotation / 90), (1, 2))
    return Document("video", [Picture(upright, "TYXS")])
