"""The README's figures of quality, measured again on the whole of each set."""

import re
import sys

import numpy as np
import pytest

from gpudiff import denoise
from tests.support import ROOT, as_jpeg, data, load


@pytest.fixture
def quality(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
    import quality

    return quality


def stated(row):
    """The figures with two decimals in that row of a table."""
    (line,) = (line for line in (ROOT / "README.md").read_text().splitlines() if f"| {row}" in line)
    return list(map(float, re.findall(r"\d+\.\d\d", line)))


@pytest.mark.parametrize(
    ("row", "clean", "noisy"),
    [
        ("Microscopes", "fmd/gt/*", "fmd/raw/*"),
        ("Cameras", "polyu/*_mean.JPG", "polyu/*_real.JPG"),
        ("Phones", "phones/gt/*", "phones/raw/*"),
    ],
)
def test_real_noise(quality, row, clean, noisy):
    cleans, shots = (list(map(load, data(pattern))) for pattern in (clean, noisy))
    found = [quality.score(cleans, shots, method) for method in (np.asarray, denoise)]
    assert found == pytest.approx(stated(row), abs=0.02)


def test_white_noise(quality):
    cleans = list(map(load, data("set12/*.png")))
    found = quality.score(cleans, quality.gaussian(cleans, 25), denoise)
    assert found == pytest.approx(stated("Gaussian noise")[0], abs=0.02)


@pytest.mark.parametrize(
    ("row", "pattern"), [("Grey", "set12/*.png"), ("Colour", "mcmaster/*.tif")]
)
def test_jpeg(quality, row, pattern):
    cleans = list(map(load, data(pattern)))
    coded = [as_jpeg(clean, 30) for clean in cleans]
    found = [quality.score(cleans, coded, method) for method in (np.asarray, denoise)]
    assert found == pytest.approx(stated(f"{row} JPEGs"), abs=0.02)


def test_stripes(quality):
    cleans = list(map(load, data("set12/*.png")))
    striped = quality.with_columns(cleans, 0)
    found = (
        quality.score(cleans, striped, np.asarray),
        quality.score(cleans, striped, denoise, stripes="columns"),
    )
    assert list(found) == pytest.approx(stated("Stripes"), abs=0.02)
