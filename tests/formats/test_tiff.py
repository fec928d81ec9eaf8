"""TIFF in its many layouts, stacks and GeoTIFF."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from gpudiff import diffuse
from tests.support import cli, photo, psnr, random


def filtered(tmp_path, *options, name="in.tif"):
    cli(
        "denoise",
        tmp_path / name,
        target := tmp_path / f"out-{name}",
        "--kappa",
        30,
        "--overwrite",
        *options,
    )
    return target


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((20, 30), "i2", {"byteorder": ">", "compression": "lzw", "predictor": True}),
        ((20, 30), "f4", {"compression": "zlib", "predictor": True}),
        ((20, 30), "f8", {"bigtiff": True, "byteorder": ">"}),
        ((20, 30), "f2", {}),
        ((20, 30), "u2", {"bitspersample": 12}),
        ((20, 30), "u1", {"photometric": "miniswhite"}),
        ((40, 50, 3), "u2", {"tile": (16, 32), "compression": "zstd"}),
        ((3, 20, 30), "u1", {"photometric": "rgb", "planarconfig": "separate"}),
        ((20, 30, 4), "u1", {"photometric": "separated"}),
        ((20, 30, 6), "i4", {"photometric": "minisblack", "planarconfig": "contig"}),
    ],
)
def test_layouts_are_kept(tmp_path, shape, dtype, options):
    pixels = (random(shape) - 99 * (dtype[0] != "u")).astype(dtype)
    tifffile.imwrite(tmp_path / "in.tif", pixels, **options)
    axis = None if len(shape) == 2 else 0 if shape[0] == 3 else -1
    with tifffile.TiffFile(tmp_path / "in.tif") as a, tifffile.TiffFile(filtered(tmp_path)) as b:
        assert_allclose(
            b.asarray(), diffuse(pixels, kappa=30, channel_axis=axis), atol=1e-9, strict=True
        )
        names = ("photometric", "compression", "bitspersample", "axes", "tilewidth", "extrasamples")
        assert [getattr(b.pages[0], n) for n in names] == [getattr(a.pages[0], n) for n in names]
        assert (b.byteorder, b.is_bigtiff) == (a.byteorder, a.is_bigtiff)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "jpeg"])
@pytest.mark.parametrize("orientation", [1, 2, 4, 7])
def test_ycbcr_keeps_its_colours(tmp_path, compression, orientation):
    image = Image.fromarray(photo(colour=True)).convert("YCbCr")
    image.save(tmp_path / "in.tif", compression=compression, tiffinfo={274: orientation})
    with tifffile.TiffFile(filtered(tmp_path, "--iterations", 1, "--dt", 0.01)) as tiff:
        assert (tiff.pages[0].photometric, tiff.pages[0].tags[274].value) == (2, orientation)
        assert psnr(photo(colour=True), tiff.asarray()) > 30


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (2, 2), "metadata": {"spacing": 1.5, "unit": "um"}},
        {"imagej": True, "truncate": True, "resolution": (2, 2), "metadata": {"spacing": 1.5}},
        {
            "ome": True,
            "metadata": {
                "PhysicalSizeX": 0.5,
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 1500,
                "PhysicalSizeZUnit": "nm",
            },
        },
    ],
    ids=["ImageJ", "large ImageJ", "OME"],
)
def test_a_stack_is_a_volume_for_each_time_and_channel(tmp_path, options):
    stack = random((2, 5, 2, 12, 14), np.uint16)
    tifffile.imwrite(
        tmp_path / "in.tif",
        stack,
        **options | {"metadata": options["metadata"] | {"axes": "TZCYX"}},
    )
    with tifffile.TiffFile(tmp_path / "in.tif") as a, tifffile.TiffFile(filtered(tmp_path)) as b:
        assert (b.series[0].axes, b.pages[0].description) == ("TZCYX", a.pages[0].description)
        assert b.pages[0].resolution == a.pages[0].resolution
        assert b.series[0].dataoffset is not None
        for t, c in np.ndindex(2, 2):
            assert_array_equal(
                b.asarray()[t, :, c], diffuse(stack[t, :, c], kappa=30, spacing=(3, 1, 1))
            )
    flat = tifffile.imread(filtered(tmp_path, "--stack", "frames"))
    assert_array_equal(flat[1, 2, 1], diffuse(stack[1, 2, 1], kappa=30))


@pytest.mark.parametrize("metadata", [None, {}])
def test_plain_pages_are_a_volume_only_on_request(tmp_path, metadata):
    tifffile.imwrite(tmp_path / "in.tif", stack := random((6, 12, 14)), metadata=metadata)
    assert_array_equal(tifffile.imread(filtered(tmp_path))[2], diffuse(stack[2], kappa=30))
    result = tifffile.imread(filtered(tmp_path, "--stack", "volume", "--spacing", "2,1,1"))
    assert_array_equal(result, diffuse(stack, kappa=30, spacing=(2, 1, 1)))


def test_a_pyramid_keeps_its_levels(tmp_path):
    base = random((2, 64, 64), np.uint8)
    with tifffile.TiffWriter(tmp_path / "in.tif", ome=True) as tiff:
        tiff.write(base, subifds=1, tile=(16, 16), metadata={"axes": "CYX"})
        tiff.write(base[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    for level, pixels in enumerate((base, base[:, ::2, ::2])):
        result = tifffile.imread(filtered(tmp_path), level=level)
        assert_array_equal(result, diffuse(pixels, kappa=30, channel_axis=0))


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("i2", "-9999"), ("f4", "-3.4028234663852886e+38"), ("f4", "nan")]
)
def test_a_geotiff_keeps_its_place_and_its_holes(tmp_path, dtype, nodata):
    hole = random((20, 30), seed=1) < 30
    scene = np.where(hole, float(nodata), random((20, 30))).astype(dtype)
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)), (42113, "s", 0, nodata)]
    tifffile.imwrite(tmp_path / "in.tif", scene, extratags=tags)
    with tifffile.TiffFile(filtered(tmp_path)) as tiff:
        assert [tiff.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
        assert_array_equal(tiff.asarray(), diffuse(np.ma.MaskedArray(scene, hole), kappa=30).data)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ome": True},
        {"imagej": True},
        {"photometric": "miniswhite"},
        {"compression": "zlib", "predictor": True},
    ],
)
def test_faint_counts_survive_as_floats_and_their_loss_is_noted(tmp_path, options):
    counts = np.random.default_rng(0).poisson(0.3, (2, 128, 128)).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", counts, **options)
    inverted = "photometric" in options
    noted = cli("denoise", tmp_path / "in.tif", tmp_path / "a.tif").stderr
    assert ("pass --dtype float32" in noted) != inverted
    assert (
        "Note"
        not in cli("denoise", tmp_path / "in.tif", tmp_path / "b.tif", "--dtype", "float32").stderr
    )
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.series[0].dtype, tiff.series[0].shape, tiff.pages[0].photometric) == (
            "f4",
            counts.shape,
            1,
        )
        assert tiff.asarray().mean(dtype=float) == pytest.approx(
            65534.7 if inverted else 0.3, abs=0.02
        )
        assert 'Type="uint16"' not in (tiff.ome_metadata or "")
