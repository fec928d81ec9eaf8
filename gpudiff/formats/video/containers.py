"""Opening a video, and looking it over before any frame is decoded."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from ..document import FileError, optional_library

# By suffix, FFmpeg's name for the container.
CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
}
_OTHERS = (".mpeg", ".mpg", ".mts", ".wmv")
# A file's content may name other files or hosts to read, as a playlist does. These do not.
_ONLY_ITSELF = {"format_whitelist": "mov,mp4,matroska,webm,avi,mpegts,mpeg,flv,asf"}
_SLACK_FRAMES, _SLACK_SECONDS = 3, 0.1  # by which a whole video may end before its header says


class Survey(NamedTuple):
    """The size of a video."""

    frames: int
    pixels: int  # of one frame


def library() -> Any:
    """PyAV."""
    return optional_library("av", "A video", "video")


def is_video(name: str) -> bool:
    """Whether a name is that of any video, readable or not."""
    return Path(name).suffix.lower() in (*CONTAINERS, *_OTHERS)


def why_not_read(name: str) -> str | None:
    """For the name of a video that `batch` and `denoise` must pass over."""
    if Path(name).suffix.lower() in _OTHERS:
        return (
            "gpudiff reads MP4, MOV, MKV, WebM and AVI. Put it in one of those, without loss, as "
            "in `ffmpeg -i clip.mts -c copy clip.mkv`."
        )
    if find_spec("av") is None:
        return (
            "Videos need the extra gpudiff[video]. In your clone of gpudiff, run: "
            "pip install '.[video]'"
        )
    return None


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The container. FFmpeg's errors within this block are taken for the file's."""
    av = library()
    try:
        with (
            path.open("rb") as file,
            av.open(
                file, container_options=_ONLY_ITSELF, metadata_errors="surrogateescape"
            ) as found,
        ):
            yield found
    except av.FFmpegError as error:
        raise damaged(error.strerror or "it cannot be decoded") from error


def damaged(cause: str) -> FileError:
    """The error for a video that cannot be read to its end."""
    return FileError(
        f"It is a truncated, damaged or unusual video: {cause[0].lower()}{cause[1:]}. "
        "Copy it again from its source."
    )


def moving_pictures(container: Any) -> list[Any]:
    """The streams of video, without cover art."""
    cover = library().stream.Disposition.attached_pic
    return [stream for stream in container.streams.video if not stream.disposition & cover]


def holds_video(path: Path) -> bool:
    """False for a sound file that has only sound."""
    try:
        with opened(path) as container:
            return bool(moving_pictures(container))
    except (FileError, OSError):
        return True  # Reading it will say what is wrong.


def survey(path: Path) -> Survey:
    """Read all packets. FFmpeg takes the end of a truncated file for that of the video."""
    with opened(path) as container:
        streams = moving_pictures(container)
        if not streams or streams[0].codec_context is None:
            raise FileError("It holds no video that FFmpeg can decode. Convert it to H.264 first.")
        video = streams[0]
        frames = 0
        end = 0.0
        for packet in container.demux():
            if packet.is_corrupt:
                raise damaged("it ends within a frame")
            time = packet.dts if packet.pts is None else packet.pts
            if packet.size and time is not None:
                end = max(end, float((time + (packet.duration or 0)) * packet.time_base))
            if packet.size and packet.stream is video and not packet.is_discard:
                frames += 1
        stated = (container.duration or 0) / library().time_base
        if container.format.name == "avi":  # Its duration is reckoned from what is there.
            stated = float(video.frames * video.time_base)
        slack = max(_SLACK_FRAMES * end / max(frames, 1), _SLACK_SECONDS)
        if not frames or end < stated - slack:
            raise damaged(f"it has {end:.1f} of its {stated:.1f} seconds")
        return Survey(frames, video.codec_context.width * video.codec_context.height)
