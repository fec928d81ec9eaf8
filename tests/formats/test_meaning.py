"""What is no measurement stays as it is, and conversions say what the values mean."""

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage

from gpudiff import diffuse
from gpudiff.pipeline.labels import non_image_kind
from tests.support import cli, discs, error, grain, noisy, photo, to_bytes

RNG = np.random.default_rng(0)
ATLAS = np.argmax([grain((20, 40, 40), 2, seed) for seed in range(30)], 0).astype("i2")
SPECKS = RNG.random((128, 128))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


LABELS = {
    "atlas": ATLAS,
    "floats": ATLAS.astype("f4") * 1000,
    "instances": ndimage.label(grain((200, 200), 3) > 0.8)[0],
    "classes": np.digitize(grain((99, 99), 3), [-1, 0, 1]),
    "bit flags": 21824
    + 64 * (grain((99, 99), 0.3) > 0)
    + 456 * (grain((99, 99), 0.3, 1) > 0.7)
    + 2**15 * (grain((99, 99), 0.3, 2) > 1),
    "sparse mask": (SPECKS < 0.01) * 255,
}
PICTURES = {
    "few photons": RNG.poisson(0.05 + discs(8) * 0.3),
    "few photons with a gain and a curve": np.rint(90 * np.sqrt(RNG.poisson(0.5 + discs(8) * 3))),
    "few photons and hot pixels": RNG.poisson(0.5 + discs(8))
    + 900 * (RNG.random((192, 192)) < 0.003),
    "padded": np.pad(to_bytes(noisy(photo(side=40), 9)), 80),
    "enlarged noise": to_bytes(noisy(photo(side=40))).repeat(3, 0).repeat(3, 1),
    "specks on a drawing": np.where(
        SPECKS < 0.04, 255 * (SPECKS < 0.02), 50 + 30 * (np.indices((128, 128)).sum(0) // 30)
    ),
    "smooth": to_bytes(128 + 30 * grain((128, 128), 25)),
    "clipped": to_bytes(noisy(discs(8) * 200 - 15, 10)),
}


@pytest.mark.parametrize("name", [*LABELS, *PICTURES])
def test_values_tell_labels_from_pictures(name):
    assert bool(non_image_kind((LABELS | PICTURES)[name])) == (name in LABELS)


@pytest.mark.parametrize(
    ("values", "intent"), [(ATLAS, "none"), (noisy(ATLAS, 3).astype("i2"), "label")]
)
def test_auto_passes_labels_through_and_a_named_method_does_not(values, intent):
    image = nibabel.Nifti1Image(values, np.eye(4))
    image.header.set_intent(intent)
    image.to_filename("a.nii")
    assert "a label map, which is left as it is" in cli("denoise", "a.nii", "b.nii").stderr
    assert_array_equal(nibabel.load("b.nii").dataobj, values)
    cli("denoise", "a.nii", "c.nii", "--kappa", 30)
    assert_array_equal(nibabel.load("c.nii").dataobj, diffuse(values.T, kappa=30).T)


@pytest.mark.parametrize(
    ("names", "denoised"),
    [
        ("SCI MSK WGT FLG UNC NOISE COVERAGE NEXP SEGMENTATION", "SCI"),
        ("SCI ANYTHING_ELSE CCD2", "SCI CCD2"),
        ("N1 S7 N1_WGT", "N1 S7"),
    ],
)
def test_fits_extensions(names, denoised):
    image = noisy(photo(side=48)).astype("f4")
    fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(image, name=n) for n in names.split())]
    ).writeto("a.fits")
    said = cli("denoise", "a.fits", "b.fits").stderr
    kept = [name for name in names.split() if np.array_equal(fits.getdata("b.fits", name), image)]
    assert kept == [name for name in names.split() if name not in denoised.split()]
    assert f"stay as they are: {', '.join(kept)}." in said


def test_a_header_marks_a_mosaic_that_its_pixels_do_not_show():
    gains = np.tile([[1.0, 1.02], [1.02, 0.97]], (48, 48))
    image = noisy(1000 * gains, 60).astype("f4")
    fits.writeto("a.fits", image, fits.Header({"BAYERPAT": "RGGB"}))
    cli("denoise", "a.fits", "b.fits")
    assert error(fits.getdata("b.fits"), 1000 * gains) < 8


def test_a_conversion_notes_a_rescaling():
    image = nibabel.Nifti1Image(noisy(ATLAS, 9).astype("i2"), np.eye(4))
    image.header.set_slope_inter(0.5, 100)
    image.to_filename("a.nii")
    assert "slope 0.5 and add the intercept 100" in cli("denoise", "a.nii", "b.tif").stderr
    assert tifffile.imread("b.tif").dtype == "i2"


def test_an_unknown_image_format_is_not_called_something_else(tmp_path):
    for name in ("a.raw", "a.xisf", "a.qoi"):
        (tmp_path / name).write_bytes(bytes(range(200)))
    Image.fromarray(photo()).save("a.png")
    said = cli("batch", ".", tmp_path.with_name(tmp_path.name + "-out"), status=1).stderr
    assert said.count("does not read") == 3
    assert "camera raw" not in said
