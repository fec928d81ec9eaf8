"""Clean scenes to add noise to, cut from training pictures or drawn. Values are 0..255."""

from functools import cached_property
from pathlib import Path

import cv2
import nibabel
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

from . import drawing, solids
from .tools import Random, blur, chance, field, log_uniform, pick, resize, white

# CC0, shipped with scikit-image. `coffee` is by Rachel Michetti; the textures are from CC0Textures.
CC0 = ("coffee", "brick", "grass", "gravel")
# Also shipped with scikit-image. No run has trained on these.
VALIDATION = ("astronaut", "chelsea", "camera", "coins", "immunohistochemistry", "rocket")
_VALIDATION_SEED = 1 << 32  # beyond the seeds of runs
DRAWINGS = 30
LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)


class Scenes:
    """Pictures to cut scenes from, and the seed of those that are drawn."""

    def __init__(
        self,
        photographs: list[np.ndarray],
        micrographs: list[np.ndarray],
        scans: list[Path],
        seed: int,
    ) -> None:
        self.photographs = [np.atleast_3d(each) * np.ones(3, "u1") for each in photographs]
        self.micrographs = [(each / each.max()).astype("f4")[..., None] for each in micrographs]
        self._scans = scans
        self._seed = seed
        rng = np.random.default_rng(seed)
        self.drawings = [drawing.leaves(rng, self.photographs) for _ in range(DRAWINGS)]

    @classmethod
    def from_files(cls, paths: list[Path], seed: int) -> "Scenes":
        """16-bit files are micrographs, and NIfTI files are volumes."""
        scans = [path for path in paths if path.name.endswith((".nii", ".nii.gz"))]
        files = [Image.open(path) for path in paths if path not in scans]
        photographs = [np.asarray(file.convert("RGB")) for file in files if file.mode != "I;16"]
        photographs += [getattr(data, name)() for name in CC0]
        micrographs = [np.asarray(file) for file in files if file.mode == "I;16"]
        return cls(photographs, micrographs, scans, seed)

    @classmethod
    def for_validation(cls) -> "Scenes":
        """Scenes that training never sees."""
        photographs = [getattr(data, name)() for name in VALIDATION]
        return cls(photographs, [data.cell()], [], _VALIDATION_SEED)

    @cached_property
    def solids(self) -> dict[str, list[np.ndarray]]:
        """Volumes by kind. Drawing them takes a minute."""
        rng = np.random.default_rng(self._seed)
        tissues = [solids.tissue(rng) for _ in range(70)] + [solids.grains(rng) for _ in range(8)]
        heads = [solids.head(rng, None) for _ in range(25)]
        for path in self._scans:
            scan = np.asarray(nibabel.load(path).dataobj, np.float32)  # type: ignore[attr-defined]
            scan = scan[ndimage.find_objects((scan > 0).astype(int))[0]] / scan.max()
            heads += [solids.head(rng, scan) for _ in range(25)]
            tissues += [
                scan,
                ndimage.zoom(scan, 0.7, order=1),
                ndimage.zoom(scan, 0.55, order=1),
            ] * 3
        specimens = [solids.specimen(rng) for _ in range(30)]
        return {"tissue": tissues, "head": heads, "specimen": specimens}

    def photograph(self, rng: Random, side: int, zoom: float) -> np.ndarray:
        """Part of a photograph, turned and recoloured, since there are few of them."""
        drawn = chance(rng, 0.18)
        source = pick(rng, self.drawings if drawn else self.photographs)
        image = _cut(rng, source, side, max(zoom, 1) if drawn else zoom).clip(0, 255)
        if chance(rng, 0.3):
            image = image[..., rng.permutation(3)]
        if chance(rng, 0.5):
            grey = image.mean(-1, keepdims=True)
            tint = rng.uniform(0.6, 1.25, 3).astype(np.float32)
            image = (grey + (image - grey) * rng.uniform(1, 2.5)) * tint
        if chance(rng, 0.3):
            image = 255 * (image.clip(0) / 255) ** rng.uniform(0.7, 1.6, 3).astype(np.float32)
        return np.ascontiguousarray(image.clip(0, 255))

    def foliage(self, rng: Random, side: int) -> np.ndarray:
        """Fine texture that fills most of the frame, as leaves, gravel and fur do."""
        image = blur(self.photograph(rng, side, 0.4), rng.uniform(0, 4) * chance(rng, 0.5))
        if chance(rng, 0.6):
            tries = [self.photograph(rng, side, log_uniform(rng, 0.2, 0.7)) for _ in range(3)]
            details = [picture - blur(picture, 2) for picture in tries]
            detail = max(details, key=lambda d: float(np.median(np.abs(d[::4, ::4]))))
        else:
            widths = (rng.uniform(0.2, 0.8), rng.uniform(1, 2.5))
            layers = [blur(white(rng, (side, side, 1)), width) for width in widths]
            detail = sum(layer / layer.std() * log_uniform(rng, 3, 18) for layer in layers)
            detail *= np.exp(rng.uniform(0.3, 0.7) * field(rng, side, log_uniform(rng, 4, 90)))
            tint = blur(white(rng, image.shape), rng.uniform(0.7, 1.5))
            detail = detail * (image + 40) / (image.mean() + 40) + tint * rng.uniform(0, 12)
        if chance(rng, 0.6):  # A patch of sky or wall shows how little noise there is.
            bare = field(rng, side, 150)
            bare = ((bare - np.quantile(bare, rng.uniform(0.6, 0.95))) * 40).clip(0, 1)
            image = image + bare * (blur(image, 12) + 30 - image)
            detail = detail * (1 - bare)
        return (image + detail).clip(0, 255)

    def specimen(self, rng: Random, side: int) -> np.ndarray:
        """One stain under a microscope, or a field of stars."""
        image = np.zeros((side, side, 1), np.float32)
        for n in range(rng.integers(1, 4)):
            kind = rng.random()
            if kind < 0.3:
                part = blur(
                    _cut(rng, pick(rng, self.micrographs), side, rng.uniform(0.5, 1.6)), 0.8
                )
                part = part - part.min()
            elif kind < 0.4:
                part = self.photograph(rng, side, log_uniform(rng, 0.4, 1.5)) @ LUMA
                part = np.abs(part - blur(part, rng.uniform(2, 8))) + part * rng.uniform(0, 0.1)
            else:
                part = pick(rng, [drawing.points, drawing.filaments, drawing.cells])(rng, side)
            if chance(rng, 0.35):
                outline = field(rng, side, log_uniform(rng, 30, 120))
                part = part * ((outline - np.quantile(outline, rng.uniform(0.2, 0.8))) * 4).clip(
                    0.02, 1
                )
            image += part * (log_uniform(rng, 0.1, 1) if n else 1) / (part.max() + 1e-6)
        if chance(rng, 0.3):
            body = blur(image, log_uniform(rng, 2, 12)) * rng.uniform(0, 3)
            image = (image + body) * drawing.mesh(rng, side)
        image = blur(image, log_uniform(rng, 0.3, 2.2))
        if chance(rng, 0.5):  # Light from out of focus.
            image = image + rng.uniform(0, 1.5) * blur(image, rng.uniform(3, 9))
        return image.clip(0) * (255 / (image.max() + 1e-6))

    def volume(self, rng: Random, kind: str, side: int, depth: int, step: int) -> np.ndarray:
        """(y, x, slices) of a solid, with slices `step` voxels apart."""
        solid = pick(rng, self.solids[kind]).transpose(rng.permutation(3))
        thickness = step if chance(rng, 0.6) else 1
        extra = int(rng.integers(3)) * 2 * (kind == "specimen")  # An elongated point spread.
        lengths = ((depth - 1) * step + thickness + extra, side, side)
        runs = []
        for length, size in zip(lengths, solid.shape, strict=True):
            mirrored = np.pad(np.arange(size), (0, max(length - size, 0)), "symmetric")
            run = mirrored[rng.integers(len(mirrored) - length + 1) :][:length]
            runs.append(run[:: pick(rng, [1, -1])])
        block = solid[runs[0]][:, runs[1]][:, :, runs[2]]
        weights = np.hanning(thickness + extra + 2)[1:-1] if extra else np.ones(thickness)
        weights = (weights / weights.sum()).astype(np.float32)
        stack = np.dstack(
            [np.einsum("z,zyx", weights, block[z * step :][: len(weights)]) for z in range(depth)]
        )
        return stack.clip(0) * (255 / max(float(stack.max()), 0.3))

    def film(
        self, rng: Random, side: int, depth: int, *, specimen: bool, related: bool
    ) -> np.ndarray:
        """(y, x, frames) of a time series: a still or drifting scene, or a new one each time."""

        def scene(size: int) -> np.ndarray:
            return self.specimen(rng, size) if specimen else self.photograph(rng, size, 0.7) @ LUMA

        if not related:
            return np.dstack([scene(side) for _ in range(depth)])
        whole = scene(side + 32)
        drift = rng.uniform(-14, 14, 2) / max(depth, 8) * chance(rng, 0.6)
        centres = [(side / 2 + 15.5 + drift * z).tolist() for z in range(depth)]
        return np.dstack([cv2.getRectSubPix(whole, (side, side), centre) for centre in centres])


def _cut(rng: Random, picture: np.ndarray, side: int, zoom: float) -> np.ndarray:
    size = min(round(side / zoom), *picture.shape[:2])
    y, x = (rng.integers(n - size + 1) for n in picture.shape[:2])
    part = np.rot90(picture[y : y + size, x : x + size], int(rng.integers(4)))
    return resize(part[:: pick(rng, [1, -1])], side)
