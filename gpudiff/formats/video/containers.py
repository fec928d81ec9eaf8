"""The containers that videos come in, and opening one."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

from ..document import FileError, optional_library

# By suffix, FFmpeg's name for the container.
CONTAINERS = {
    ".mp4": "mp4",
    ".m4v": "mp4",
    ".mov": "mov",
    ".3gp": "3gp",
    ".mkv": "matroska",
    ".webm": "webm",
    ".avi": "avi",
    ".flv": "flv",
    ".mpg": "vob",
    ".mpeg": "vob",
    ".ts": "mpegts",
    ".m2ts": "mpegts",
    ".mts": "mpegts",
    ".mxf": "mxf",
}
MOV_FAMILY, MATROSKA_FAMILY = ("mp4", "mov", "3gp"), ("matroska", "webm")
_OTHERS = (".wmv",)
_SHARED_SUFFIXES = (".ts", ".mts")  # TypeScript has them too.
_PACKET_SIZES = (188, 192, 204)  # of a transport stream, in which each starts with "G"
# A file's content may name other files or hosts to read, as a playlist does. These do not.
_ONLY_ITSELF = {"format_whitelist": "mov,mp4,matroska,webm,avi,mpegts,mpeg,flv,asf,mxf"}


def library() -> Any:
    """PyAV."""
    return optional_library("av", "A video", "video")


def is_video(path: Path) -> bool:
    """Whether a file is named as any video, readable or not."""
    suffix = path.suffix.lower()
    if suffix not in _SHARED_SUFFIXES:
        return suffix in (*CONTAINERS, *_OTHERS)
    try:
        with path.open("rb") as file:
            head = file.read(4 * max(_PACKET_SIZES))
    except OSError:
        return False
    return any(head[at::size][:3] == b"GGG" for size in _PACKET_SIZES for at in range(size))


def why_not_read(name: str) -> str | None:
    """For the name of a video that `batch` and `denoise` must pass over."""
    if Path(name).suffix.lower() in _OTHERS:
        return (
            "gpudiff does not write WMV. Put it in Matroska, without loss, as in "
            "`ffmpeg -i clip.wmv -c:v copy -c:a flac clip.mkv`."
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
    if not path.stat().st_size:
        raise FileError("It is empty. Copy it again from its source.")
    try:
        with path.open("rb") as file, reading(file) as found:
            yield found
    except library().FFmpegError as error:
        raise damaged(error.strerror or "it cannot be decoded") from error


def reading(file: IO[bytes], format: str | None = None) -> Any:
    """The container in an open file."""
    file.seek(0)
    options = {"container_options": _ONLY_ITSELF, "metadata_errors": "surrogateescape"}
    return library().open(_Seekable(file), "r", format, **options)


class _Seekable:
    """FFmpeg tries to seek where a damaged file points, and PyAV would print the error."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.read, self.tell = file.read, file.tell

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -1


def damaged(cause: str) -> FileError:
    """The error for a video that cannot be read to its end."""
    return FileError(
        f"It is a truncated, damaged or unusual video: {cause[0].lower()}{cause[1:]}. "
        "Copy it again from its source."
    )


def is_cover(stream: Any) -> bool:
    """Whether a stream is cover art."""
    return bool(stream.disposition & library().stream.Disposition.attached_pic)


def moving_pictures(container: Any) -> list[Any]:
    """The streams of video, without cover art."""
    return [stream for stream in container.streams.video if not is_cover(stream)]


def holds_video(path: Path) -> bool:
    """False for a sound file that has only sound."""
    try:
        with opened(path) as container:
            return bool(moving_pictures(container))
    except (FileError, OSError):
        return True  # Reading it will say what is wrong.
