"""OpenEXR files, read back by their own library."""

import numpy as np
import OpenEXR
import pytest
from numpy.testing import assert_array_equal

from tests.support import cli, discs, error, random

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


@pytest.mark.parametrize("dtype", ["f2", "f4"])
@pytest.mark.parametrize("scale", [0.01, 900])
def test_a_renders_light_is_denoised_and_its_other_layers_stay(dtype, scale):
    light = scale * (0.2 + discs(8, 96)[..., None] * [1, 0.6, 0.3])
    rendered = (light * np.random.default_rng(0).gamma(16, 1 / 16, (96, 96, 1))).astype(dtype)
    rendered[0, 0] = np.inf
    planes = dict(zip("RGB", map(np.ascontiguousarray, np.moveaxis(rendered, 2, 0)), strict=True))
    others = {
        f"{layer}.{c}": planes[c]
        for layer in ("Normal", "CryptoObject00", "variance")
        for c in "RGB"
    }
    others |= {"Z": planes["R"], "A": planes["G"], "id": random((96, 96), "u4")}
    OpenEXR.File({"owner": "me", "compression": OpenEXR.PIZ_COMPRESSION}, planes | others).write(
        "a.exr"
    )
    assert "not light" in cli("denoise", "a.exr", "b.exr").stderr
    with OpenEXR.File("b.exr", separate_channels=True) as file:
        found = {name: channel.pixels for name, channel in file.channels().items()}
        assert (file.header()["owner"], file.header()["compression"]) == (
            "me",
            OpenEXR.PIZ_COMPRESSION,
        )
    for name, values in others.items():
        assert_array_equal(found[name], values, strict=True)
    result = np.dstack([found[c] for c in "RGB"])
    assert (result.dtype, result[0, 0, 0]) == (dtype, np.inf)
    assert error(result[1:], light[1:]) < 0.3 * error(rendered[1:], light[1:])
