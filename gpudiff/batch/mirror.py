"""For `--mirror`: copying the files that are no images, and keeping dates."""

import os
from functools import partial
from pathlib import Path

from ..pipeline import staging
from .manifest import Manifest, stamp


def keep_date(source: Path, target: Path) -> None:
    """Give a file the time at which its source was last modified."""
    found = source.stat()
    if target.is_file() and target.stat().st_mtime_ns != found.st_mtime_ns:
        os.utime(target, ns=(found.st_atime_ns, found.st_mtime_ns))


def copy_others(
    source: Path, destination: Path, names: list[str], manifest: Manifest, *, overwrite: bool
) -> tuple[int, list[str]]:
    """Copy those that are new or have changed. Returns how many those were, and warnings."""
    count, warnings = 0, []
    for name in names:
        original, target = source / name, destination / name
        try:
            if not original.is_file():
                warnings.append(f"{name} was not copied, since it is not a regular file.")
            elif target.is_file() and stamp(original).sha256 == stamp(target).sha256:
                keep_date(original, target)
            elif os.path.lexists(target) and not (overwrite or manifest.entry_for(name)):
                warnings.append(f"{name} was not copied, since another is there. Pass --overwrite.")
            else:
                temporary = staging.stage(target, partial(staging.copy_into, original))
                keep_date(original, temporary)
                written = stamp(temporary)._asdict()
                manifest.add({"input": name, "output": name, "output_stamp": written})
                staging.put_in_place(temporary, target)
                count += 1
        except OSError as error:
            warnings.append(f"{name} was not copied: {error.strerror or error}.")
    return count, warnings
