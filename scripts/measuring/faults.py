"""The faults that the scorecard puts on each picture. None of them is drawn by the simulator."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

Random = np.random.Generator
Pair = tuple[np.ndarray, np.ndarray]  # the truth and the input, on 0..255
_BLACK, _WHITE, _FULL_WELL = 512, 16383, 6000  # of a raw file, in its own steps


class Fault(NamedTuple):
    """An input goes through `denoise`, or through `batch` if there is a way to `save` it."""

    make: Callable[[np.ndarray, Random], Pair]
    grey: bool = False
    save: Callable[[Path, np.ndarray], None] | None = None
    options: tuple[tuple[str, str], ...] = ()  # for `denoise`


def _bytes(values: np.ndarray) -> np.ndarray:
    return values.round().clip(0, 255).astype(np.uint8)


def _none(picture: np.ndarray, _: Random) -> Pair:
    return picture, picture


def _white(sigma: float, picture: np.ndarray, rng: Random) -> Pair:
    return picture, rng.normal(picture, sigma).astype(np.float32)


def _photons(picture: np.ndarray, rng: Random) -> Pair:
    return picture, 4 * rng.poisson(picture / 4).astype(np.float32)


def _coarse(picture: np.ndarray, rng: Random) -> Pair:
    grain = ndimage.gaussian_filter(rng.normal(size=picture.shape), 0.7, axes=(0, 1))
    return picture, _bytes(picture + 10 * grain / grain.std())


def _heavy_tails(picture: np.ndarray, rng: Random) -> Pair:
    return picture, rng.normal(picture, 10 * rng.lognormal(0, 0.5, picture.shape)).astype("f4")


def _specks(picture: np.ndarray, rng: Random) -> Pair:
    chance = rng.random(picture.shape)
    return picture, _bytes(np.where(chance < 0.04, 255 * (chance < 0.02), picture))


def _one_extreme_value(picture: np.ndarray, rng: Random) -> Pair:
    truth, noisy = (each.astype(np.float32) for each in _white(10, picture, rng))
    truth[100, 100] = noisy[100, 100] = 1e7
    return truth, noisy


def _stripes(picture: np.ndarray, rng: Random) -> Pair:
    lines = picture.shape[1]
    striped = picture * rng.normal(1, 0.02, lines) + rng.normal(0, 4, lines)
    striped = rng.normal(striped, 3).astype(np.float32)
    striped[:, rng.integers(1, lines - 1)] = 0
    return picture, striped


def _bands(picture: np.ndarray, rng: Random) -> Pair:
    """Twelve mixtures of its colours, of which the sheet shows three."""
    bands = picture @ rng.dirichlet(np.ones(3), 12).T
    return bands, rng.normal(bands, 10).astype(np.float32)


def _noisy_bytes(picture: np.ndarray, rng: Random) -> Pair:
    return picture, _bytes(rng.normal(picture, 12))


def _coded(picture: np.ndarray, quality: int) -> np.ndarray:
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


def _resized_jpeg(zoom: float, picture: np.ndarray, _: Random) -> Pair:
    size = round(zoom * picture.shape[1]), round(zoom * picture.shape[0])
    truth, blocky = (
        np.array(Image.fromarray(each).resize(size, Image.Resampling.BICUBIC))
        for each in (picture, _coded(picture, 25))
    )
    return truth, blocky


def _cropped_jpeg(picture: np.ndarray, _: Random) -> Pair:
    return picture[3:, 5:], _coded(picture, 25)[3:, 5:]


def _as_jpeg(quality: int) -> Callable[[Path, np.ndarray], None]:
    return lambda stem, pixels: Image.fromarray(pixels).save(f"{stem}.jpg", quality=quality)


def _mosaic(electrons: float, picture: np.ndarray, rng: Random) -> Pair:
    """Behind a sharp lens, with so many electrons at white, and a read noise of 3."""
    light = ndimage.gaussian_filter(picture / 255, 0.5, axes=(0, 1)) ** 2.2 * [0.5, 1, 0.6]
    colours = np.add(*np.indices(picture.shape[:2]) % 2)
    counts = electrons * np.take_along_axis(light, colours[..., None], 2)[..., 0]
    return 255 / electrons * counts, 255 / electrons * rng.normal(rng.poisson(counts), 3)


def _as_dng(stem: Path, values: np.ndarray) -> None:
    identity = [n for value in np.eye(3, dtype=int).ravel() for n in (int(value), 1)]
    tags: list[Any] = [
        (33421, "H", 2, (2, 2)),  # CFARepeatPatternDim
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50708, "s", 0, "Simulated"),  # UniqueCameraModel
        (50714, "I", 1, _BLACK),
        (50717, "I", 1, _WHITE),
        (50721, "2i", 9, identity),  # ColorMatrix1
    ]
    stored = (values * (_FULL_WELL / 255) + _BLACK).round().clip(0, _WHITE).astype(np.uint16)
    tifffile.imwrite(f"{stem}.dng", stored, photometric="cfa", metadata=None, extratags=tags)


def load(path: Path) -> np.ndarray:
    """A file that a fault saved, or its result, on 0..255."""
    if path.suffix != ".dng":
        return np.array(Image.open(path))
    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        page: Any = next(
            p for p in (first, *(first.pages or ())) if p.keyframe.photometric == 32803
        )
        stored = page.asarray() * (_WHITE / page.tags["WhiteLevel"].value)
    return (stored - _BLACK) * (255 / _FULL_WELL)


FAULTS = {
    "None": Fault(_none),
    "None, grey": Fault(_none, grey=True),
    "White noise of 5": Fault(partial(_white, 5)),
    "White noise of 5, grey": Fault(partial(_white, 5), grey=True),
    "White noise of 15": Fault(partial(_white, 15)),
    "White noise of 25, grey": Fault(partial(_white, 25), grey=True),
    "Photon noise, grey": Fault(_photons, grey=True),
    "Coarse noise of 10": Fault(_coarse),
    "Heavy-tailed noise, grey": Fault(_heavy_tails, grey=True),
    "Specks on 4%, grey": Fault(_specks, grey=True),
    "Noise of 10 and one extreme value, grey": Fault(_one_extreme_value, grey=True),
    "JPEG of quality 30": Fault(_none, save=_as_jpeg(30)),
    "JPEG of quality 60": Fault(_none, save=_as_jpeg(60)),
    "JPEG of quality 60, grey": Fault(_none, grey=True, save=_as_jpeg(60)),
    "JPEG of quality 90": Fault(_none, save=_as_jpeg(90)),
    "Noise of 12 in a JPEG of quality 80": Fault(_noisy_bytes, save=_as_jpeg(80)),
    "Quality 25, enlarged 1.4 times": Fault(partial(_resized_jpeg, 1.4)),
    "Quality 25, reduced to 0.75": Fault(partial(_resized_jpeg, 0.75)),
    "Quality 25, cropped and saved at 90": Fault(_cropped_jpeg, save=_as_jpeg(90)),
    "Raw file, 6,000 electrons at white": Fault(partial(_mosaic, 6000), save=_as_dng),
    "Raw file, 300 electrons at white": Fault(partial(_mosaic, 300), save=_as_dng),
    'None, with `color="joint"`': Fault(_none, options=(("color", "joint"),)),
    'None, with `stripes="both"`': Fault(_none, options=(("stripes", "both"),)),
    'Noise of 10 in 12 bands, with `color="joint"`': Fault(
        _bands, options=(("color", "joint"), ("axes", "YXC"))
    ),
    'Stripes and a dead line, grey, with `stripes="columns"`': Fault(
        _stripes, grey=True, options=(("stripes", "columns"),)
    ),
}
