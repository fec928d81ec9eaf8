"""Planning works on samples. The counts are of the values that each step is given."""

import numpy as np
import pytest

import gpudiff
from gpudiff.operations.guard import Guarded
from gpudiff.operations.stripes import Stripes
from tests.support import noisy, photo, psnr, record_of

SCENE = np.tile(photo(side=300), (4, 4)) / 2 + 60


def counted(monkeypatch, owner, name):
    sizes, step = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: sizes.append(given[-1].size) or step(*given))
    return sizes


def test_stripes_are_removed_from_samples_alone(monkeypatch):
    sizes = counted(monkeypatch, Stripes, "definition")
    record = record_of(noisy(SCENE + noisy(np.zeros(1200), 9), 10, 1), stripes="columns")
    assert record["sigma"] == pytest.approx(10, 0.1)
    assert 0 < sum(sizes) < SCENE.size / 3


def test_a_pattern_is_set_aside_in_a_sample_alone(monkeypatch):
    y, x = np.indices(SCENE.shape)
    scene = SCENE + 12 * (y % 4 < 2) * (x % 6 < 3) + 9 * np.sin(2.2 * x + 0.9 * y)
    image, sizes = noisy(scene, 12), counted(monkeypatch, Guarded, "run")
    assert record_of(image)["guard"] == "pattern"
    assert 0 < sum(sizes) < SCENE.size / 3
    assert psnr(scene, gpudiff.denoise(image)) > psnr(scene, image) + 6
