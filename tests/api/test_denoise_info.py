"""`return_info`, and the one definition of sigma."""

import json

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpudiff import denoise, estimate_noise
from tests.support import cli, noisy, photo, save


def test_an_array_gets_the_record_of_its_file(tmp_path):
    image = noisy(photo(colour=True), 12)
    result, info = denoise(image, return_info=True)
    assert_array_equal(result, denoise(image))
    said = cli("denoise", save(tmp_path / "a.npy", image), tmp_path / "b.npy", "--json").stdout
    (record,) = json.loads(said)["files"][0]["parameters"]
    assert json.loads(json.dumps(info)) == record
    assert info["sigma"] == pytest.approx(estimate_noise(image))


@pytest.mark.parametrize("kind", [np.asarray, dask.array.from_array])
def test_each_image_of_a_batch_has_its_own(kind):
    images = np.stack([noisy(photo(), sigma) for sigma in (10, 30)])
    _, infos = denoise(kind(images), axes="NYX", return_info=True)
    assert [info["sigma"] for info in infos] == pytest.approx([10, 30], rel=0.1)


def test_empty_channels_do_not_lower_sigma():
    image = noisy(photo(colour=True), 20) * [0, 1, 0]
    for sigma in denoise(image, return_info=True)[1]["sigma"], estimate_noise(image):
        assert sigma == pytest.approx(20, rel=0.1)
