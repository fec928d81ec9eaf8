"""Recognising a decoded JPEG. The expected tables are those that Pillow's libjpeg wrote."""

import io

import numpy as np
import pytest
import skimage.data
from PIL import Image as Pillow

from gpudiff.arrays.checking import inspect
from gpudiff.noise import compression, jpeg
from gpudiff.noise.estimation import estimates
from tests.api.test_denoise import page_of_text
from tests.support import as_jpeg, data, load, noisy, photo, to_bytes


def found(pixels):
    image = inspect(pixels, "auto")
    return compression.find(image, next(estimates(image))[0].estimate.grid)


def written_tables(quality):
    Pillow.new("RGB", (8, 8)).save(coded := io.BytesIO(), "JPEG", quality=quality)
    return [tuple(table) for table in Pillow.open(coded).quantization.values()]


def test_the_standard_tables_are_libjpegs():
    for quality in range(1, 101):
        assert list(map(tuple, jpeg.standard_tables()[quality - 1])) == written_tables(quality)


@pytest.mark.parametrize("quality", [10, 50, 85])
@pytest.mark.parametrize("subsampling", [None, "4:4:4", "4:2:0"])
def test_tables_and_subsampling_are_read_from_the_pixels(quality, subsampling):
    clean = skimage.data.astronaut()[:256, 100:356] if subsampling else photo(side=256)
    shown = found(as_jpeg(clean, quality, subsampling=subsampling or 0))
    assert shown.tables[0] == written_tables(quality)[0]
    assert shown.subsampling == ((2, 2) if subsampling == "4:2:0" else (1, 1))


def test_a_crop_a_turn_and_other_units_are_recognised():
    decoded, luma = as_jpeg(photo(side=256), 40), np.reshape(written_tables(40)[0], (8, 8))
    assert found(decoded[3:, 6:]).origin == (5, 2)
    assert found(np.rot90(decoded)).tables[0] == tuple(luma.T.ravel())
    assert found(decoded / 255).unit == 1 / 255
    assert found(decoded.astype("u2") * 257).unit == 257


def test_a_table_of_ones_own_is_read():
    table = (9 + np.add.outer(2 * np.arange(8), 3 * np.arange(8))).ravel()
    shown = found(as_jpeg(photo(side=256), -1, qtables=[table.tolist()]))
    for coefficient in 1, 2, 3, 8, 9, 16, 18, 27:
        assert shown.tables[0][coefficient] == table[coefficient]


@pytest.mark.parametrize(
    "picture",
    [
        photo(side=32).repeat(8, 0).repeat(8, 1),
        photo(side=64).repeat(4, 0).repeat(4, 1),
        photo(side=256) // 16 * 16 + 8,
        np.tile(photo(side=16), (16, 16)),
        page_of_text("L") // 2 + 60,
        to_bytes(noisy(as_jpeg(photo(side=256), 10), 3)),
    ],
    ids=["pixel art", "enlarged", "posterised", "tiled", "text", "noise added later"],
)
def test_what_is_not_a_decoded_jpeg_is_not_taken_for_one(picture):
    assert jpeg.recognised(inspect(picture, "auto"), (0, 0)) is None


def test_uncompressed_photographs_are_not_taken_for_jpegs():
    for path in data("set12/*.png") + data("mcmaster/*.tif") + data("clean/cid-*"):
        assert found(load(path)) is None, path
