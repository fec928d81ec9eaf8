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
from .tools import Random, blur, chance, field, log_uniform, pick, resize, unit, white

# CC0, shipped with scikit-image. `coffee` is by Rachel Michetti; the textures are from CC0Textures.
CC0_PHOTOGRAPHS, CC0_TEXTURES = ("coffee",), ("brick", "grass", "gravel")
_VALIDATION_SEED = 1 << 32  # beyond the seeds of runs
_SMALL = 256  # Pictures of this side are crops, and are drawn less often than whole ones.
DRAWINGS = 30
LUMA = np.array([[0.299], [0.587], [0.114]], np.float32)


class Scenes:
    """Pictures to cut scenes from, and the seed of those that are drawn."""

    def __init__(
        self,
        photographs: list[np.ndarray],
        textures: list[np.ndarray],
        micrographs: list[np.ndarray],
        scans: list[Path],
        seed: int,
    ) -> None:
        self.photographs, self.textures = (
            [np.atleast_3d(each) * np.ones(3, "u1") for each in group]
            for group in (photographs, textures)
        )
        self.micrographs = [(each / each.max()).astype("f4")[..., None] for each in micrographs]
        weights = np.array([1 if len(each) <= _SMALL else 4 for each in photographs])
        self._shares = weights / weights.sum()
        self._scans = scans
        self._seed = seed
        rng = np.random.default_rng(seed)
        self.drawings = [drawing.leaves(rng, self.photographs) for _ in range(DRAWINGS)]

    @classmethod
    def from_files(cls, paths: list[Path], seed: int) -> "Scenes":
        """16-bit files are micrographs, NIfTI files are volumes, and `textures/` holds textures."""
        scans = [path for path in paths if path.name.endswith((".nii", ".nii.gz"))]
        photographs = [getattr(data, name)() for name in CC0_PHOTOGRAPHS]
        textures = [getattr(data, name)() for name in CC0_TEXTURES]
        micrographs = []
        for path in (path for path in paths if path not in scans):
            with Image.open(path) as file:
                if file.mode == "I;16":
                    micrographs.append(np.asarray(file))
                else:
                    group = textures if path.parent.name == "textures" else photographs
                    group.append(np.asarray(file.convert("RGB")))
        return cls(photographs, textures, micrographs, scans, seed)

    @classmethod
    def for_validation(cls, folder: Path) -> "Scenes":
        """Scenes that training never sees. The names of the textures start with `texture`."""
        photographs = [getattr(data, name)() for name in ("astronaut", "chelsea", "rocket")]
        textures: list[np.ndarray] = []
        for path in sorted(folder.glob("*.webp")):
            group = textures if path.name.startswith("texture") else photographs
            group.append(np.asarray(Image.open(path).convert("RGB")))
        if not textures:
            raise SystemExit(
                f"{folder} holds no textures. docs/training.md says where they are from."
            )
        return cls(photographs, textures, [data.cell()], [], _VALIDATION_SEED)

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
        """Part of a photograph, a drawing or a texture, turned and recoloured for variety."""
        kind = rng.random()
        if kind < 0.12:
            return self.texture(rng, side, zoom)
        if kind < 0.27:
            image = _cut(rng, pick(rng, self.drawings), side, max(zoom, 1))
        else:
            source = self.photographs[rng.choice(len(self._shares), p=self._shares)]
            image = _cut(rng, source, side, zoom)
        image = image.clip(0, 255)
        if chance(rng, 0.3):
            image = image[..., rng.permutation(3)]
        if chance(rng, 0.5):
            grey = image.mean(-1, keepdims=True)
            tint = rng.uniform(0.6, 1.25, 3).astype(np.float32)
            image = (grey + (image - grey) * rng.uniform(1, 2.5)) * tint
        if chance(rng, 0.3):
            image = 255 * (image.clip(0) / 255) ** rng.uniform(0.7, 1.6, 3).astype(np.float32)
        return np.ascontiguousarray(image.clip(0, 255))

    def texture(self, rng: Random, side: int, zoom: float) -> np.ndarray:
        """A surface that is textured all over, in any colour and light.

        Its colours are never made stronger, since they would then look like a sensor's noise.
        """
        image = _cut(rng, pick(rng, self.textures), side, zoom, turned=chance(rng, 0.3))
        if chance(rng, 0.2):
            other = _cut(rng, pick(rng, self.textures), side, zoom).mean(2, keepdims=True)
            image = image * (1 + rng.uniform(0.3, 1) * (other / (other.mean() + 10) - 1))
        if chance(rng, 0.08):
            image = 255 - image
        if chance(rng, 0.5):
            image = image[..., rng.permutation(3)]
        if chance(rng, 0.5):
            grey = image.mean(-1, keepdims=True)
            image = (grey + (image - grey) * rng.random()) * rng.uniform(0.55, 1.15, 3).astype("f4")
        if chance(rng, 0.5):
            mean = image.mean((0, 1))
            image = mean * log_uniform(rng, 0.6, 1.4) + (image - mean) * log_uniform(rng, 0.5, 1.5)
        if chance(rng, 0.3):
            image = 255 * (image.clip(0) / 255) ** log_uniform(rng, 0.6, 1.7)
        if chance(rng, 0.3):
            light = field(rng, side, log_uniform(rng, 60, 400)) * rng.uniform(0, 0.3)
            image = image * np.exp(light)
        return np.ascontiguousarray(image.clip(0, 255), np.float32)

    def foliage(self, rng: Random, side: int) -> np.ndarray:
        """Fine texture that fills most of the frame, as leaves, gravel and fur do."""
        image = blur(self.photograph(rng, side, 0.4), rng.uniform(0, 4) * chance(rng, 0.5))
        kind = rng.random()
        if kind < 0.2:
            surface = self.texture(rng, side, log_uniform(rng, 0.5, 1.2))
            detail = surface - blur(surface, 8)
        elif kind < 0.55:
            tries = [self.photograph(rng, side, log_uniform(rng, 0.2, 0.7)) for _ in range(3)]
            details = [picture - blur(picture, 2) for picture in tries]
            detail = max(details, key=lambda d: float(np.median(np.abs(d[::4, ::4]))))
        else:
            widths = (rng.uniform(0.2, 0.8), rng.uniform(1, 2.5))
            layers = [blur(white(rng, (side, side, 1)), width) for width in widths]
            if chance(rng, 0.4):  # Glints, pits and small clouds are on one side of the rest.
                peaks = (unit(layers[0]) - rng.uniform(-0.5, 1.5)).clip(0)
                layers[0] = (peaks - peaks.mean()) * pick(rng, [1, 1, -1])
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


def _cut(
    rng: Random, picture: np.ndarray, side: int, zoom: float, *, turned: bool = False
) -> np.ndarray:
    """A square from anywhere, perhaps `turned` by any angle. A small picture is mirrored."""
    size = min(round(side / zoom), 2 * min(picture.shape[:2]))
    reach = round(1.42 * size) + 8 if turned else size
    margins = [max(reach + 16 - n, 0) for n in picture.shape[:2]]
    if any(margins):
        picture = np.pad(picture, [*((n, n) for n in margins), (0, 0)], "reflect")
    y, x = (rng.integers(n - reach + 1) for n in picture.shape[:2])
    part = np.rot90(picture[y : y + reach, x : x + reach], int(rng.integers(4)))
    part = part[:: pick(rng, [1, -1])]
    if turned:
        turn = cv2.getRotationMatrix2D((reach / 2, reach / 2), rng.uniform(0, 90), 1)
        turn[:, 2] -= (reach - size) / 2
        part = cv2.warpAffine(part.astype("f4"), turn, (size, size), flags=cv2.INTER_CUBIC)
    return resize(part, side)
