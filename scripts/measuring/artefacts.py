"""The benchmark's sections that time deblocking, and the checks that most pictures do not need."""

import io
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from PIL import Image
from skimage import data

import gpudiff
from gpudiff.arrays.checking import inspect
from gpudiff.methods import guarding
from gpudiff.pipeline.advice import seem_striped

from .table import Row
from .timing import in_turns, photograph, to_bytes

denoise = partial(gpudiff.denoise, backend="native")


def deblocking() -> Iterator[Row]:
    """A decoded JPEG of 512 x 512, and one of three megapixels, against white noise."""
    small = {"grey": data.camera(), "colour": data.astronaut()}
    large = {f"large {name}": np.tile(p, (3, 4, 1)[: p.ndim]) for name, p in small.items()}
    for name, picture in (small | large).items():
        Image.fromarray(picture).save(coded := io.BytesIO(), "JPEG", quality=30)
        images = np.array(Image.open(coded)), gpudiff.add_noise(picture, sigma=25, seed=0)
        ours, white = in_turns(*(partial(denoise, image) for image in images), rounds=2)
        yield Row(f"{name} JPEG: time over white noise's", ours / white, 1.1, 0.5, at_most=True)


def _unguarded(image: np.ndarray) -> np.ndarray:
    with mock.patch.object(guarding, "_may_harm", return_value=False):
        return denoise(image)


def checks() -> Iterator[Row]:
    """On 512 x 512. A wall of bricks has peaks in its spectrum, so the guard tries its plan."""
    wall = gpudiff.add_noise(data.brick(), sigma=5, seed=0)
    for name, image in ("a photograph", to_bytes(photograph(512, 512))), ("bricks", wall):
        calls = (partial(call, image) for call in (denoise, _unguarded))
        search = partial(seem_striped, inspect(image, None))
        guarded, plain, stripes = in_turns(*calls, search, rounds=3)
        yield Row(f"the guard's cost on {name}", guarded / plain - 1, 0.08, None, 3, at_most=True)
        yield Row("- that of the search for stripes", stripes / plain, 0.05, None, 3, at_most=True)
