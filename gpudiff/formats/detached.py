"""Headers of text, whose voxels follow them or lie in files of their own."""

from collections.abc import Sequence
from pathlib import Path

from .document import FileError

ATTACHED = "Its voxels are now in the header's own file, and not in one beside it."
LONGEST_HEADER = 1 << 26
_MOST_FILES = 100_000


def listed(header: Path, field: str, following: Sequence[str]) -> list[Path]:
    """The files that a field names: one, a pattern with its range, or a LIST on following lines."""
    words = field.split()
    if words[0] == "LIST":
        names = [line.strip() for line in following if line.strip()]
    elif "%" in words[0] and len(words) >= 3:
        first, last, step = map(int, [*words[1:4], "1"][:3])
        names = [
            words[0] % n for n in range(first, last + (1 if step > 0 else -1), step)[:_MOST_FILES]
        ]
    else:
        names = [field]
    if any(Path(name).is_absolute() or ".." in Path(name).parts for name in names):
        raise FileError(
            "Its voxels lie outside its own folder. Put them beside it, and correct the header."
        )
    return [header.parent / name for name in names]


def check_present(files: Sequence[Path]) -> None:
    """Name a data file that is missing."""
    for file in files:
        if not file.is_file():
            raise FileError(f"Its data file {file.name} is missing. Put it beside the header.")
