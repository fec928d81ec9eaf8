"""Files that may be wrapped in gzip."""

import gzip
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, bool]]:
    """The file's own content, and whether it was zipped."""
    with path.open("rb") as raw:
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"
        yield (gzip.GzipFile(fileobj=raw) if zipped else raw), zipped


def write(file: IO[bytes], parts: Iterable[Any], zipped: bool) -> None:
    """Write some buffers, one after another."""
    if zipped:
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            packed.writelines(parts)
    else:
        file.writelines(parts)
