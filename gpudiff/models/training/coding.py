"""JPEG and video coding as cameras, editors and web sites do it."""

import io

import av
import numpy as np
from PIL import Image

from ...arrays.image import Quantisation
from ...noise.jpeg import standard_tables
from .sensors import Pair
from .tools import Random, chance, log_uniform, pick

_SUBSAMPLING = {"4:4:4": (1, 1), "4:2:2": (1, 2), "4:2:0": (2, 2)}
_RESAMPLING = [
    Image.Resampling[name] for name in ("BICUBIC", "BICUBIC", "LANCZOS", "BILINEAR", "BOX")
]


def random_quantisation(rng: Random, quality: float, channels: int) -> Quantisation:
    """Mostly libjpeg's tables. The others are about as coarse, but flatter or steeper."""
    tables = standard_tables()[int(quality) - 1]
    if chance(rng, 0.25):
        lowest = tables[0].reshape(8, 8)[:3, :3].mean()
        frequency = np.hypot(*np.indices((8, 8))).ravel()
        luma = lowest * ((2 + frequency) / 3.5) ** rng.uniform(0, 2)
        luma = luma * np.exp(rng.normal(0, 0.1, 64))
        tables = np.rint([luma, luma * log_uniform(rng, 0.8, 2.5)]).clip(1, 255).astype(int)
    chosen = tuple(tuple(tables[min(channel, 1)].tolist()) for channel in range(channels))
    name = pick(rng, ["4:2:0"] * 3 + ["4:2:2", "4:4:4"]) if channels == 3 else "4:4:4"
    return Quantisation(chosen, _SUBSAMPLING[name])


def coded(image: np.ndarray, quantisation: Quantisation) -> np.ndarray:
    """An image on 0..255, encoded and decoded. Its blocks start at the quantisation's origin."""
    top, left = (-start % 8 for start in quantisation.origin)
    levels = np.pad(np.rint(image.clip(0, 255)), ((top, 0), (left, 0), (0, 0)), "edge")
    picture = Image.fromarray(levels.astype(np.uint8).squeeze())
    name = next(name for name, each in _SUBSAMPLING.items() if each == quantisation.subsampling)
    tables = [list(table) for table in quantisation.tables[:2]]
    picture.save(file := io.BytesIO(), "JPEG", qtables=tables, subsampling=name)
    return np.atleast_3d(np.asarray(Image.open(file), np.float32))[top:, left:]


def off_the_grid(image: np.ndarray, quality: float, rng: Random) -> np.ndarray:
    """The image after an earlier coding, of which nothing is known. It may have been cropped."""
    top, left = (rng.integers(8, size=2) * chance(rng, 0.5)).tolist()
    quantisation = random_quantisation(rng, quality, image.shape[2])
    return coded(image, quantisation._replace(origin=(top, left)))


def coded_earlier(image: np.ndarray, side: int, quantisation: Quantisation, rng: Random) -> Pair:
    """A picture that was coded, and then resized to `side` and cropped, and the same uncoded."""
    top, left = rng.integers(8, size=2).tolist()
    clean = np.rint(image.clip(0, 255))
    blocky = coded(clean, quantisation._replace(origin=(top, left)))
    how = pick(rng, _RESAMPLING)

    def resized(values: np.ndarray) -> np.ndarray:
        picture = Image.fromarray(values.astype(np.uint8).squeeze())
        return np.atleast_3d(np.asarray(picture.resize((side, side), how), np.float32))

    return resized(clean), resized(blocky)


def last_frame(frames: list[np.ndarray], quantiser: float) -> np.ndarray:
    """The last of some grey frames on 0..255, after H.264 has encoded and decoded them."""
    encoder = av.CodecContext.create("libx264", "w")
    encoder.height, encoder.width = frames[0].shape[:2]
    encoder.pix_fmt = "gray"
    encoder.options = {"qp": str(round(quantiser)), "preset": "veryfast", "threads": "1"}
    levels = (np.rint(frame[..., 0].clip(0, 255)).astype(np.uint8) for frame in frames)
    pictures = [av.VideoFrame.from_ndarray(each, "gray") for each in levels]
    packets = [packet for picture in (*pictures, None) for packet in encoder.encode(picture)]
    decoder = av.CodecContext.create("h264", "r")
    *_, last = (frame for packet in (*packets, None) for frame in decoder.decode(packet))
    luma = np.frombuffer(last.planes[0], np.uint8).reshape(last.height, -1)
    return luma[:, : last.width, None].astype(np.float32)
