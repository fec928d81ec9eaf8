"""Videos against ffmpeg's denoisers: the section of `quality.py`, and what the benchmark shares."""

import subprocess
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gpudiff

from .table import Row
from .timing import to_bytes

LOSSLESS, H264 = "-c:v ffv1 -pix_fmt yuv420p", "-c:v libx264 -crf 23 -pix_fmt yuv420p"
# Each rival, and the multiples of the noise's deviation to try for its strength.
_RIVALS = {
    "fftdnoiz=sigma={}:prev=1:next=1": (0.4, 0.6, 0.9, 1.3, 1.9, 2.7, 3.8),
    "hqdn3d={}": (0.2, 0.35, 0.6, 0.9, 1.3),
    "nlmeans=s={}:p=5:r=11": (0.15, 0.25, 0.4, 0.55, 0.8),
}


def ffmpeg(*arguments: object, data: bytes | None = None) -> bytes:
    """What Debian's ffmpeg prints."""
    command = ["ffmpeg", "-v", "error", "-y", *map(str, arguments)]
    return subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout


def encode(frames: np.ndarray, path: Path, codec: str) -> Path:
    """Write RGB frames."""
    source = f"-f rawvideo -pix_fmt rgb24 -s {frames.shape[2]}x{frames.shape[1]} -r 25 -i -"
    ffmpeg(*source.split(), *codec.split(), path, data=to_bytes(frames).tobytes())
    return path


def _score(clean: np.ndarray, path: Path, filter: str = "null") -> float:
    data = ffmpeg("-i", path, "-vf", filter, "-f", "rawvideo", "-pix_fmt", "rgb24", "-")
    return gpudiff.metrics.psnr(clean, np.frombuffer(data, np.uint8).reshape(clean.shape))


def against_ffmpeg(clips: list[np.ndarray]) -> Iterator[Row]:
    """PSNR in RGB. Ours includes its encoding. Each rival is tuned on each clip, unencoded."""
    for sigma in 10, 25:
        for name, codec in ("", LOSSLESS), (" and H.264", H264):
            scores = np.array([_scores(clean, sigma, codec) for clean in clips])
            before, ours, *rivals = scores.mean(0)
            yield Row(f"clips with noise of {sigma}{name}: input", before)
            yield Row("- result", ours)
            yield Row("- least gain", float((scores[:, 1] - scores[:, 0]).min()), 0)
            for rival, score in zip(_RIVALS, rivals, strict=True):
                yield Row(f"- ahead of {rival.partition('=')[0]} by", ours - score, 0, 1)


def _scores(clean: np.ndarray, sigma: float, codec: str) -> list[float]:
    noisy = np.random.default_rng(0).normal(clean, sigma)
    with TemporaryDirectory() as folder:
        source = encode(noisy, Path(folder, "in.mkv"), codec)
        gpudiff.batch.run(source, target := Path(folder, "out.mkv"))
        rivals = [
            max(_score(clean, source, rival.format(max(factor * sigma, 1))) for factor in factors)
            for rival, factors in _RIVALS.items()
        ]
        return [_score(clean, source), _score(clean, target), *rivals]
