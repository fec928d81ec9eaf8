"""The pictures to train on. `pictures.txt` lists them, as `sha256sum` does."""

import hashlib
from pathlib import Path

LIST = Path(__file__).with_name("pictures.txt")
_DEBIAN_TEMPLATES = Path("/usr/share/mricron/templates")


def digest() -> str:
    """One digest for all the pictures."""
    return hashlib.sha256(LIST.read_bytes()).hexdigest()


def find(folder: Path) -> list[Path]:
    """Each listed file, checked against its digest."""
    paths = []
    for line in LIST.read_text().splitlines():
        expected, name = line.split(maxsplit=1)
        path = next((p for p in (folder / name, _DEBIAN_TEMPLATES / name) if p.exists()), None)
        if path is None:
            raise SystemExit(f"{folder / name} is missing. docs/training.md says where it is from.")
        if hashlib.sha256(path.read_bytes()).hexdigest() != expected:
            raise SystemExit(f"{path} is not the file that {LIST.name} lists. Fetch it again.")
        paths.append(path)
    return paths
