"""Zarr stores: finding the images in one, and copying all but their chunks."""

import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .document import FileError
from .meaning import names_no_measurement
from .units import METRES, relative

_SMALLEST_SIDE = 8
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class Multiscale(NamedTuple):
    """One image. A bare array has one level, and no names for its axes."""

    levels: list[str]  # paths within the store, from the full size down
    scales: list[list[float]]  # of each level, on each axis
    axes: str = ""  # as a `Picture` has them

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The relative spacing of the spatial axes."""
        return relative([self.scales[0][n] for n, axis in enumerate(self.axes) if axis in "ZYX"])


def is_store(path: Path) -> bool:
    """Whether a path is a Zarr array or group."""
    return any(os.path.isfile(path / name) for name in _METADATA[:3])


def _metadata(node: Path) -> dict[str, Any]:
    """A node's metadata, in the form of Zarr 3."""
    if (node / "zarr.json").is_file():
        return dict(json.loads((node / "zarr.json").read_bytes()))
    attributes = json.loads((node / ".zattrs").read_bytes()) if (node / ".zattrs").is_file() else {}
    if not (node / ".zarray").is_file():
        return {"node_type": "group", "attributes": attributes}
    array = json.loads((node / ".zarray").read_bytes())
    kind = np.dtype(array["dtype"]).name if isinstance(array["dtype"], str) else ""
    return {
        "node_type": "array",
        "attributes": attributes,
        "shape": array["shape"],
        "data_type": kind,
    }


def images(store: Path) -> list[Multiscale]:
    """The OME-Zarr images in a group or plate, without their labels; or else its bare arrays."""
    try:
        if _metadata(store)["node_type"] == "array":
            return [Multiscale([""], [])]
        return list(_images(store, store)) or list(_bare_arrays(store, store))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise FileError(
            f"Its Zarr metadata is damaged, or older than OME-Zarr 0.4: {error!r}."
        ) from error


def _images(store: Path, group: Path) -> Iterator[Multiscale]:
    found = _metadata(group)
    attributes = found.get("attributes", {})
    ome = attributes.get("ome", attributes)
    if found["node_type"] == "array" or "labels" in ome or "image-label" in ome:
        return
    for entry in ome.get("multiscales", []):
        yield _multiscale(store, group, entry)
    for child in sorted(group.iterdir()):
        if not child.is_symlink() and is_store(child):
            yield from _images(store, child)


def _bare_arrays(store: Path, node: Path) -> Iterator[Multiscale]:
    """Those that may be images. Tables, coordinates and labels are copied as they are."""
    found = _metadata(node)
    attributes = found.get("attributes", {})
    if {"labels", "image-label"} & attributes.get("ome", attributes).keys():
        return
    if found["node_type"] == "array":
        numbers = str(found["data_type"]).startswith(("uint", "int", "float"))
        if (
            numbers
            and sum(n >= _SMALLEST_SIDE for n in found["shape"]) >= 2
            and not names_no_measurement(node.name)
        ):
            yield Multiscale([node.relative_to(store).as_posix()], [])
        return
    for child in sorted(node.iterdir()):
        if not child.is_symlink() and is_store(child):
            yield from _bare_arrays(store, child)


def _multiscale(store: Path, group: Path, entry: dict[str, Any]) -> Multiscale:
    axes = entry["axes"]
    levels = []
    scales = []
    for dataset in entry["datasets"]:
        level = Path(os.path.normpath(group / dataset["path"]))
        levels.append(level.relative_to(os.path.normpath(store)).as_posix())  # Never outside it.
        scale = [float(METRES.get(axis.get("unit"), 1e-6)) for axis in axes]
        for step in (
            *dataset["coordinateTransformations"],
            *entry.get("coordinateTransformations", []),
        ):
            scale = [a * b for a, b in zip(scale, step.get("scale", [1] * len(axes)), strict=True)]
        scales.append(scale)
    spatial = [n for n, axis in enumerate(axes) if axis.get("type") == "space"]
    if len(spatial) not in (2, 3) or not levels:
        raise ValueError(f"an image has {len(spatial)} axes of space and {len(levels)} levels")
    letters = [{"time": "T", "channel": "C"}.get(axis.get("type"), "N") for axis in axes]
    for axis, letter in zip(spatial[::-1], "XYZ", strict=False):
        letters[axis] = letter
    return Multiscale(levels, scales, "".join(letters))


def copy_skeleton(store: Path, target: Path, emptied: list[str], *, floats: bool) -> None:
    """Copy a store, but only the metadata of the arrays `emptied`, which may become float32."""
    arrays = {store / level for level in emptied}

    def left_out(folder: str, names: list[str]) -> list[str]:
        return [name for name in names if name not in _METADATA] if Path(folder) in arrays else []

    shutil.copytree(
        store, target, ignore=left_out, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    for folder, _, _ in os.walk(target):
        os.chmod(folder, os.stat(folder).st_mode | 0o700)  # The source may be read-only.
    if floats:
        for level in emptied:
            _make_float(target / level)
        _drop_consolidated(target)


def _make_float(array: Path) -> None:
    path = next(array / name for name in _METADATA if (array / name).is_file())
    found = json.loads(path.read_bytes())
    if path.name == ".zarray":
        found |= {"dtype": "<f4", "filters": None}
    else:
        found["data_type"] = "float32"
        codecs = found["codecs"]
        for codec in (*codecs, *codecs[0].get("configuration", {}).get("codecs", [])):
            if codec["name"] == "bytes":
                codec["configuration"] = {"endian": "little"}
    path.write_text(json.dumps(found, indent=2), "utf-8")


def _drop_consolidated(store: Path) -> None:
    """A group's summary of its arrays would still name their old type."""
    (store / ".zmetadata").unlink(missing_ok=True)
    if (path := store / "zarr.json").is_file():
        found = json.loads(path.read_bytes())
        found.pop("consolidated_metadata", None)
        path.write_text(json.dumps(found, indent=2), "utf-8")
