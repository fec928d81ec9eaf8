"""Decoding a video in runs of frames."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..document import Document, FileError, Picture
from . import av1, containers, cropping
from .planes import PixelFormat

_PROGRESSIVE = 1  # FFmpeg's field orders above this are interlaced.
_LOSSLESS_HEVC = re.compile(rb"x265.* lossless", re.DOTALL)
_REVERSIBLE_WAVELET = re.compile(rb"\xff\x52\0.{10}\x01", re.DOTALL)  # in JPEG 2000's COD segment
_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # Only these decoders read WebM's.
_QUANTISERS_READ = 4  # frames
_ERROR_A_STEP = 0.18  # Rounding alone would give 0.29, but most coefficients are far below a step.
_SHOWN_FRAMES, _SHOWN_PIXELS = 48, 1 << 25


class Clip:
    """The first stream of video in an open container."""

    def __init__(self, container: Any, file: IO[bytes]) -> None:
        """`file` is the one that the container reads, or another handle on it."""
        self.container = container
        self.containers = set(container.format.name.split(","))  # that it may be
        self.stream = containers.moving_pictures(container)[0]
        self._decoder = decoder = self.stream.codec_context
        if decoder is None or decoder.format is None:
            raise containers.damaged("its first frames cannot be decoded")
        format = decoder.format
        tags = {name.lower(): value for name, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and decoder.name in _WITH_ALPHA:
            av = containers.library()
            self._decoder = av.CodecContext.create(_WITH_ALPHA[decoder.name], "r")
            format = av.VideoFormat(format.name.replace("yuv", "yuva"))
        self._decoder.thread_type = "AUTO"
        self._decoder.options = {"export_side_data": "venc_params"}
        self.format = PixelFormat.of(format)
        self.height, self.width = decoder.height, decoder.width
        self.rate: Fraction = self.stream.guessed_rate or self.stream.average_rate or Fraction(25)
        place = file.tell()
        self.cropped = cropping.is_cropped(file, self.width, self.height)
        file.seek(place)
        self._first_packet = b""
        self._count = 0

    def is_interlaced(self, frames: Sequence[Any]) -> bool:
        """Whether the container or the frames say so."""
        stated = self.stream.codec_context.field_order > _PROGRESSIVE
        return stated or any(frame.interlaced_frame for frame in frames)

    def is_lossless(self, frame: Any) -> bool:
        """Most codecs are so with a quantiser of 0. x265 notes its settings in the stream."""
        decoder = self.stream.codec_context
        codec = decoder.codec.canonical_name
        if codec == "vp9":
            return self._is_lossless_vp9
        if codec == "h264":
            stated = frame.side_data.get("VIDEO_ENC_PARAMS")
            may_be = decoder.profile == "High 4:4:4 Predictive"
            return may_be and stated is not None and stated.qp == 0
        if codec == "hevc":
            header = bytes(decoder.extradata or b"") + self._first_packet
            return _LOSSLESS_HEVC.search(header) is not None
        if codec == "av1":
            return av1.is_lossless(self._first_packet)
        if codec == "jpeg2000":
            return _REVERSIBLE_WAVELET.search(self._first_packet) is not None
        return codec in ("rawvideo", "v210", "png") or not decoder.codec.lossy

    @cached_property
    def _is_lossless_vp9(self) -> bool:
        """libvpx, which reads alpha, does not tell the quantiser. FFmpeg's own decoder does."""
        av = containers.library()
        decoder = av.CodecContext.create("vp9", "r")
        decoder.options = {"export_side_data": "venc_params"}
        frames = decoder.decode(av.Packet(self._first_packet)) + decoder.decode(None)
        stated = frames[0].side_data.get("VIDEO_ENC_PARAMS") if frames else None
        return stated is not None and stated.qp == 0

    def coding_error(self, frames: list[Any]) -> float | None:
        """Its deviation in luma: None if there is none, and 0 where the codec does not tell."""
        if self.is_lossless(frames[0]):
            return None
        stated = [frame.side_data.get("VIDEO_ENC_PARAMS") for frame in frames[:_QUANTISERS_READ]]
        if self.stream.codec_context.name != "h264" or None in stated:
            return 0.0
        quantiser = np.mean([each.qp_map().mean() for each in stated])
        return float(_ERROR_A_STEP * 2 ** ((quantiser - 4) / 6))  # H.264's step, in its own depth

    def frames(self) -> Iterator[Any]:
        """Decode each frame, in its planar format."""
        for packet in self.container.demux(self.stream):
            self._first_packet = self._first_packet or bytes(packet)
            yield from map(self._checked, self._decoder.decode(packet))
        if not self._count:
            raise containers.damaged("none of its frames can be decoded")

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
        planar = frame.reformat(format=self.format.planar)
        if self.format.bits not in (8, 16):
            largest = max(int(plane.max()) for plane in self.format.all_planes(planar))
            if largest >> self.format.bits:
                raise containers.damaged(
                    f"frame {self._count} has a value of {largest:,}, which {self.format.bits} "
                    "bits cannot hold"
                )
        return planar


@contextmanager
def opened(path: Path) -> Iterator[Clip]:
    """A file's clip."""
    with containers.opened(path) as container, path.open("rb") as file:
        yield Clip(container, file)


def opening(path: Path) -> Document:
    """Its first frames as upright RGB, to look at."""
    with opened(path) as clip:
        count = min(max(_SHOWN_PIXELS // (clip.height * clip.width), 1), _SHOWN_FRAMES)
        frames = list(islice(clip.frames(), count))
        pixels = np.stack([frame.to_ndarray(format="rgb24") for frame in frames])
        upright = np.rot90(pixels, round(frames[0].rotation / 90), (1, 2))
    return Document("video", [Picture(upright, "TYXS")])
