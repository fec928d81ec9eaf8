import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpudiff import add_noise
from tests.support import photo


def test_each_kind_of_noise_has_its_statistics():
    flat = np.full((400, 400), 100.0)
    assert add_noise(flat, sigma=7, seed=1).std() == pytest.approx(7, rel=0.01)
    counted = add_noise(flat, "poisson", photons=50, peak=200, seed=1)
    assert (counted.mean(), counted.var()) == pytest.approx((100, 100 * 200 / 50), rel=0.02)
    specks = add_noise(flat.astype("u2"), "salt-and-pepper", amount=0.2, seed=1)
    assert [(specks == v).mean() for v in (0, 100, 65535)] == pytest.approx(
        [0.1, 0.8, 0.1], abs=0.01
    )
    assert_array_equal(add_noise(np.uint8([[50, 150]]), "none", contrast=3), [[0, 250]])


def test_a_seed_fixes_the_noise():
    assert_array_equal(add_noise(photo(), seed=3), add_noise(photo(), seed=3))
    assert (add_noise(photo(), seed=3) != add_noise(photo(), seed=4)).any()
    with pytest.raises(ValueError, match="sigma does not apply to poisson"):
        add_noise(photo(), "poisson", sigma=3)
