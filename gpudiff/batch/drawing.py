"""Making test images and edge maps from what a file holds."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..api.edges import edge_strength, edges, segment
from ..formats.conversion import frames
from ..formats.document import Document, Metadata, Picture
from ..noise.adding import add_noise
from ..pipeline.stacks import Stacking
from ..pipeline.views import View, pieces, transform

_MAPS: dict[str, Any] = {"edges": edges, "strength": edge_strength, "segmentation": segment}


def with_noise(document: Document, seed: int, **options: Any) -> tuple[Document, list[int]]:
    """Add noise to each flat image. Also returns their seeds, which count up."""
    seeds: list[int] = []

    def operation(piece: View, target: np.ndarray) -> None:
        for index in np.ndindex(target.shape[:-3]):
            seeds.append(seed + len(seeds))
            noisy = add_noise(
                piece.values[index], seed=seeds[-1], peak=piece.picture.white, **options
            )
            target[index] = np.ma.getdata(noisy)

    return transform(document, operation, Stacking("frames")), seeds


def maps(document: Document, output: str, **options: Any) -> Document:
    """Edges and segmentations are white on black in 8 bits; strength is in floats."""
    pictures = []
    for picture in (frame for stack in document.pictures for frame in frames(stack)):
        if picture.pixels.dtype == bool:
            picture = replace(picture, pixels=picture.pixels * np.uint8(255))
        (piece,) = pieces(picture, "frames")
        found = np.ma.getdata(_MAPS[output](piece.values, channel_axis=-1, **options))
        pixels = found * np.uint8(255) if found.dtype == bool else found
        pictures.append(Picture.flat(pixels, duration=picture.duration))
    kept = document.metadata
    # Whatever the source, this is a new image that has yet to be fitted to a format.
    return Document("", pictures, Metadata(exif=kept.exif, dpi=kept.dpi, plays=kept.plays))
