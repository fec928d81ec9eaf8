"""Leica LIF, through the optional liffile."""

from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import scratch
from ..document import Document, FileError, SizeCheck, optional_library
from . import ome

_WAVELENGTHS = "λΛ"  # of emission, and of excitation


def read(path: Path, admit: SizeCheck) -> Document:
    """Read every image. Wavelengths become channels."""
    with optional_library("liffile", "LIF", "lif").LifFile(path) as file:
        document = ome.new_document("LIF", file.xml_header())
        images = [image for image in file.images if not image.is_flim]
        if others := [image.path for image in file.images if image.is_flim]:
            document.notes.append(f"Left out the photon times of {', '.join(others)}.")
        size = sum(image.nbytes for image in images)
        admit(sum(image.size // image.sizes.get("S", 1) for image in images), size)
        if size > path.stat().st_size:
            raise FileError(
                "It is truncated: it is smaller than its images. Copy it again from its source."
            )
        for image in images:
            _add(document, image)
    return document


def _add(document: Document, image: Any) -> None:
    pixels = image.asarray(out=scratch.empty(image.shape, image.dtype))
    axes = list(image.dims)
    steps = {
        a: (at[-1] - at[0]) / (len(at) - 1)
        for a, at in image.coords.items()
        if a in "TZYX" and len(at) > 1
    }
    described = image.xml_element.iterfind(
        "./Data/Image/ImageDescription/Channels/ChannelDescription"
    )
    names = [channel.get("LUTName", "") for channel in described]
    swept = next((axis for axis in _WAVELENGTHS if axis in axes and "C" not in axes), None)
    if swept:
        axes[axes.index(swept)] = "C"
        names = [f"{metres * 1e9:g} nm" for metres in np.ravel(image.coords.get(swept, []))]
    ome.add(document, pixels, axes, image.path, steps, names)
