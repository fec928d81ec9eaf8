"""A camera: photons on a colour mosaic, and the processing that turns them into a picture."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from .tools import Random, blur, chance, field, log_uniform, pick, sharpen, white

_TENT = np.outer([1, 2, 1], [1, 2, 1]).astype(np.float32) / 4
_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]], np.float32) / 4
_LAPLACIAN = np.zeros((5, 5), np.float32)
_LAPLACIAN[2, ::4], _LAPLACIAN[::4, 2], _LAPLACIAN[2, 2] = -1 / 8, -1 / 8, 1 / 2


def shoot_plainly(
    scene: np.ndarray, electron: float, rng: Random, *, linear: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of many exposures, and one, with no smoothing or sharpening.

    The mean is taken after the tone curve, which darkens it. `denoise` undoes that afterwards.
    """
    sensor = _sensor(
        scene * rng.uniform(0.4, 1), electron, rng, mildness=rng.random() * chance(rng, 0.7)
    )
    method = pick(rng, ["bilinear", "gradient", "edges", "edges"])
    floor = pick(rng, [0, -1])  # Some cameras clip the raw values at black.

    def develop(raw: np.ndarray) -> np.ndarray:
        rgb = _demosaic(raw.clip(floor, 1).astype(np.float32), sensor.masks, method)
        rgb = cv2.transform(rgb, sensor.mixing).clip(0, 1)
        if linear:
            return 255 * rgb
        return 255 * np.where(rgb < 0.0031, 12.92 * rgb, 1.055 * cv2.pow(rgb, 1 / 2.4) - 0.055)

    clean = develop(sensor.mosaic)
    shift = np.mean([develop(sensor.expose()) for _ in range(3)], 0) - clean
    return clean + blur(shift, 3), develop(sensor.expose())


class _Sensor(NamedTuple):
    masks: np.ndarray  # which colour each pixel sees
    mixing: np.ndarray  # from the sensor's colours to the picture's
    mosaic: np.ndarray  # without noise
    expose: Callable[[], np.ndarray]


def _sensor(scene: np.ndarray, electron: float, rng: Random, mildness: float = 0) -> _Sensor:
    """With `mildness`, from 0 to 1, red and blue get less gain, and a share of each other."""
    side = len(scene)
    masks = np.zeros((side, side, 3), np.float32)
    masks[::2, ::2, 0] = masks[1::2, 1::2, 2] = 1
    masks[..., 1] = 1 - masks.sum(2)
    balance = np.array([rng.uniform(1.1, 2.4), 1, rng.uniform(1.2, 2.8)], np.float32)
    balance **= 1 - 0.6 * mildness
    mixing = -rng.random((3, 3)) * [[0, 0.8, 0.15], [0.3, 0, 0.45], [0.1, 0.7, 0]]
    mixing[[0, 2], [2, 0]] += 0.45 * mildness
    mixing = (mixing + np.diag(1 - mixing.sum(1))).astype(np.float32)
    light = (scene.clip(0) / 255) ** 2.2 * log_uniform(rng, 0.3, 2.2)
    mosaic = np.einsum("yxc,yxc->yx", cv2.transform(light, np.linalg.inv(mixing)), masks)

    gain = masks @ balance * electron
    if chance(rng, 0.2):  # Correcting the lens's shading, or lifting shadows, raises the noise.
        gain = gain * np.exp(rng.uniform(0.2, 0.7) * field(rng, side, 250)[..., 0])
    rows = rng.uniform(0, 0.25) * chance(rng, 0.2)
    read_out = log_uniform(rng, 0.7, 5)
    hot = log_uniform(rng, 1e-4, 2e-3) * chance(rng, 0.1)
    height = rng.uniform(5, 30)

    def expose() -> np.ndarray:
        read = white(rng, mosaic.shape) + white(rng, (side, 1)) * rows
        if hot:
            read += (rng.random(mosaic.shape) < hot) * height
        shot = np.sqrt(gain * mosaic.clip(0)) * white(rng, mosaic.shape)
        return mosaic + shot + read * gain * read_out

    return _Sensor(masks, mixing, mosaic, expose)


def shoot(scene: np.ndarray, electron: float, rng: Random) -> tuple[np.ndarray, np.ndarray]:
    """The picture without noise and with it. `electron` is the share of white that one makes."""
    masks, mixing, mosaic, expose = _sensor(scene, electron, rng)
    method = pick(rng, ["bilinear", "gradient", "gradient", "edges"])
    toe = log_uniform(rng, 0.002, 0.04)
    contrast = rng.uniform(0, 0.6)
    soften = rng.uniform(0, 0.9)
    chroma = [rng.random() ** 2 * chance(rng, 0.6), log_uniform(rng, 0.5, 5) * chance(rng, 0.85)]
    reduction = rng.uniform(0.3, 1) * chance(rng, 0.7)
    tolerance = 255 * electron**0.5 * rng.uniform(0.7, 4)
    reach = int(pick(rng, [3, 5, 5, 7]))
    flatten = rng.uniform(0.5, 0.95) * chance(rng, 0.35)
    width = rng.uniform(1.2, 3)
    amount = rng.uniform(0, 1.6) * chance(rng, 0.85)
    radius = rng.uniform(0.6, 1.8)

    def develop(raw: np.ndarray) -> np.ndarray:
        rgb = cv2.transform(_demosaic(raw.astype(np.float32), masks, method), mixing)
        black = toe ** (1 / 2.2)
        rgb = (cv2.pow(np.maximum(rgb + toe, 0), 1 / 2.2) - black) / (
            (1 + toe) ** (1 / 2.2) - black
        )
        rgb = rgb.clip(-0.1, 1)
        rgb = 255 * (rgb + contrast * rgb * (1 - rgb) * (2 * rgb - 1))
        ycc = cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb)
        smooth = blur(ycc[..., 1:], chroma[1])
        ycc[..., 1:] = smooth + 0.5 * chroma[0] * (blur(ycc[..., 1:], 0.8) - smooth)
        luma = np.ascontiguousarray(blur(ycc[..., 0], soften))
        if reduction:
            luma += reduction * (cv2.bilateralFilter(luma, reach, tolerance, reach / 3) - luma)
        if flatten:  # Even areas are smoothed much more, so the noise stays mostly near detail.
            mean = blur(luma, width)
            detail = blur((luma - mean) ** 2, width) / (0.6 * tolerance) ** 2
            luma += flatten * (mean - luma) / (1 + detail * detail)
        ycc[..., 0] = sharpen(luma, amount, radius)
        return cv2.cvtColor(ycc, cv2.COLOR_YCrCb2RGB).clip(0, 255)

    return develop(mosaic), develop(expose())


def _demosaic(raw: np.ndarray, masks: np.ndarray, method: str) -> np.ndarray:
    """Bilinear; with Malvar's gradient correction; or along edges, after Hamilton and Adams."""
    known = masks[..., 1]
    green = cv2.filter2D(raw * known, -1, _CROSS)
    if method == "gradient":
        green += (1 - known) * cv2.filter2D(raw, -1, _LAPLACIAN)
    elif method == "edges":
        line = np.array([[-1, 2, 2, 2, -1]], np.float32) / 4
        slope = np.array([[0, -1, 0, 1, 0]], np.float32)
        across, down = (blur(np.abs(cv2.filter2D(raw, -1, k)), 0.8) for k in (slope, slope.T))
        guess = np.where(across < down, cv2.filter2D(raw, -1, line), cv2.filter2D(raw, -1, line.T))
        green = np.where(known > 0, raw, guess)
    guide = green * (method != "bilinear")
    red, blue = (guide + cv2.filter2D((raw - guide) * masks[..., c], -1, _TENT) for c in (0, 2))
    return np.dstack([red, green, blue])
