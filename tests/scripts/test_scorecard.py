"""A part of the scorecard: enough to catch a change that harms ordinary pictures.

The limits on the worst picture are just beyond today's figures. `quality.py` has the pass lines.
"""

import numpy as np
import pytest

from scripts.measuring import scorecard
from tests.support import data

FINE = "JPEG of quality 90"


@pytest.fixture
def pictures():
    return data("validation/*.webp")


def test_clean_pictures_stay(pictures):
    scores = np.r_[scorecard.gains(pictures, "None"), scorecard.gains(pictures, "None, grey")]
    assert np.sum(scores < scorecard.VISIBLE) <= 12
    assert scores.min() > 30


@pytest.mark.parametrize(
    ("fault", "most_worse", "greatest_loss"),
    [("JPEG of quality 60", 5, 2), ("Raw file, 6,000 electrons at white", 10, 7.5)],
)
def test_few_files_are_made_worse(pictures, fault, most_worse, greatest_loss):
    gains = scorecard.gains(pictures, fault)
    assert np.sum(gains < -scorecard.WORSE) <= most_worse
    assert gains.min() > -greatest_loss
    assert gains.mean() > 0.5


def test_fine_jpegs_are_copied_unless_texture_passes_for_noise(pictures):
    gains = scorecard.gains(pictures[::12], FINE)
    assert np.count_nonzero(gains) <= 1
    assert gains.min() > -4


@pytest.mark.parametrize("fault", [n for n in scorecard.FAULTS if "None" not in n and n != FINE])
def test_every_fault_gains_on_the_whole(pictures, fault):
    gains = scorecard.gains(pictures[::12], fault)
    assert gains.mean() > 0
    assert gains.min() > -4


def test_the_options_spare_clean_pictures(pictures):
    some = pictures[::3]
    default = scorecard.gains(some, "None")
    assert np.all(scorecard.gains(some, 'None, with `color="joint"`') >= default)
    assert np.sum(scorecard.gains(pictures, 'None, with `stripes="both"`') < 35) <= 10
