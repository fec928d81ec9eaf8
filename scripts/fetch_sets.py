"""Fetch public test sets from their homes, and check each file against its digest.

    python scripts/fetch_sets.py ../shared/data [SET ...]

`test_sets.json` lists them. Each set has its own terms: see docs/benchmarks.md.
"""

import argparse
import hashlib
import json
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

LIST = Path(__file__).with_name("test_sets.json")
_PATIENCE = 60  # seconds


def fetch(home: str, name: str, digest: str, folder: Path) -> str | None:
    """Get one file, unless it is there already. Returns what went wrong, if anything."""
    path = folder / name
    if path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == digest:
        return None
    address = f"{home}/{quote(name)}"
    try:
        with urlopen(address, timeout=_PATIENCE) as response:
            content = response.read()
    except OSError as error:
        return f"{address} cannot be fetched: {error}."
    if hashlib.sha256(content).hexdigest() != digest:
        return f"{address} is not the listed file, so it was not kept."
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return None


def main() -> None:
    """Read the arguments and fetch."""
    parser = argparse.ArgumentParser(description="Fetch the public sets that measure gpudiff.")
    parser.add_argument("data", type=Path, help="the folder to put them in")
    parser.add_argument("sets", nargs="*", help="left out, all of them")
    parser.add_argument("--list", type=Path, default=LIST, help="another list, as for a mirror")
    arguments = parser.parse_args()
    sets = json.loads(arguments.list.read_text())
    if unknown := set(arguments.sets) - set(sets):
        parser.error(f"no set {min(unknown)!r}; choose from {', '.join(sets)}")
    failed = False
    for name in arguments.sets or sets:
        home = sets[name]["home"]
        files = sets[name]["sha256"]
        problems = (
            fetch(home, file, digest, arguments.data / name) for file, digest in files.items()
        )
        problem = next(filter(None, problems), None)
        print(f"{name}: {problem or f'{len(files)} files are in place.'}")
        failed = failed or problem is not None
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
