"""JPEG-compressed, cloud-optimised and incomplete TIFF files."""

import io

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from gpudiff import filters
from gpudiff.formats import ifd
from gpudiff.formats.tiff.pages import Page, append_directories
from tests.support import cli, error, noisy, photo, to_bytes

CLEAN = photo(colour=True, side=192)
NOISY = to_bytes(noisy(CLEAN, 12))
PIXEL_SCALE = (33550, "d", 3, (1, 1, 0))


@pytest.mark.parametrize("layout", [{"tile": (64, 64)}, {"rowsperstrip": 32}])
@pytest.mark.parametrize("kind", ["grey", "ycbcr", "rgb"])
def test_with_a_quality_jpeg_stays_jpeg(tmp_path, layout, kind):
    noisy, clean = (each[..., 1] if kind == "grey" else each for each in (NOISY, CLEAN))
    coding = {"level": 85} | ({"outcolorspace": "rgb"} if kind == "rgb" else {})
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, noisy, compression="jpeg", compressionargs=coding, **layout)
    assert "no effect" not in cli("denoise", source, tmp_path / "b.tif", "--quality", 90).stderr
    cli("denoise", source, tmp_path / "c.tif")
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / "b.tif") as after:
        assert after.pages[0].compression == tifffile.COMPRESSION.JPEG
        assert after.pages[0].photometric == before.pages[0].photometric
    with Image.open(tmp_path / "b.tif") as by_libtiff:
        assert error(by_libtiff, clean) < 0.8 * error(tifffile.imread(source), clean)
    assert tifffile.TiffFile(tmp_path / "c.tif").pages[0].compression == 8


def cloud_optimised(path, levels):
    """Its directories come first, and then the tiles."""
    with tifffile.TiffWriter(plain := io.BytesIO()) as writer:
        for n, level in enumerate(levels):
            options = {"subfiletype": min(n, 1), "extratags": [PIXEL_SCALE], "metadata": None}
            writer.write(level, tile=(32, 32), compression="zlib", **options)
    dialect, room = ifd.Dialect("<", big=False), 4096
    pages = []
    for offset in list(dialect.chain(plain, dialect.first(plain))):
        tags = dialect.read(plain, offset)
        tags[324] = ifd.tag_of(ifd.LONG, ifd.numbers(tags[324]) + room)
        pages.append(Page(0, 0, (), {}, tags))
    append_directories(head := io.BytesIO(b"II*\0\0\0\0\0"), dialect, pages)
    path.write_bytes(head.getvalue().ljust(room, b"\0") + plain.getvalue())
    return path


def test_a_cloud_optimised_geotiff_keeps_its_layout(tmp_path):
    levels = [NOISY, NOISY[::2, ::2], NOISY[::4, ::4]]
    source = cloud_optimised(tmp_path / "a.tif", levels)
    cli("denoise", source, tmp_path / "b.tif", "--method", "median")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.gdal_structural_metadata["LAYOUT"] == "IFDS_BEFORE_DATA"
        directories = [page.offset for page in file.pages]
        tiles = [at for page in reversed(file.pages) for at in page.dataoffsets]
        assert (np.diff([*directories, *tiles]) > 0).all()
        assert file.pages[0].tags[33550].value == (1, 1, 0)
        for page, level in zip(file.pages, levels, strict=True):
            assert_array_equal(page.asarray(), filters.median(level))


def test_missing_strips_are_refused(tmp_path):
    tifffile.imwrite(source := tmp_path / "a.tif", NOISY, rowsperstrip=16, compression="zlib")
    with tifffile.TiffFile(source, mode="r+") as file:
        for code in 273, 279:
            file.pages[0].tags[code].overwrite(file.pages[0].tags[code].value[:7])
    said = cli("denoise", source, tmp_path / "b.tif", status=1).stderr
    assert "7 of its 12 strips" in said
