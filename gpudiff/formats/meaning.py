"""Signs by which files mark an array as something other than a measurement."""

import re

import numpy as np

SURFACE = "values on a surface's vertices"
_FEWEST_VERTICES = 642  # of FreeSurfer's coarsest sphere
# These may end a longer word, as in BADPIXMASK, and have one of the endings.
_STEMS = (
    "MASK FLAG QUALITY WEIGHT UNCERT UNCERTAINTY VARIANCE ERROR SEGMENTATION LABEL COVERAGE "
    "WCSDVARR D2IMARR"
)
_ENDINGS = "S|MAP|IMG|IMAGE|PLANE|ARR"
_WORDS = (
    "DQ GROUPDQ PIXELDQ QUAL BPM BADPIX ERR ERRS VAR IVAR INVVAR STAT SIGMA STD STDDEV RMS WHT WGT "
    "WMAP CTX CON SEG SEGMAP EXP NEXP EXPMAP SAMP TIME AREA WAVE WAVELENGTH PSF APERTURE MSK FLG "
    "UNC NOISE COV"
)
_NAMES = re.compile(
    f"(({_STEMS.replace(' ', '|')})({_ENDINGS})?|(?<![A-Z])({_WORDS.replace(' ', '|')}))(?![A-Z])"
)


def names_no_measurement(name: str) -> bool:
    """Whether a name is that of a mask, a map of weights or errors, or the like."""
    return _NAMES.search(name.upper()) is not None


def surface_values(shape: tuple[int, ...]) -> str | None:
    """`SURFACE`, if a volume of (..., z, y, x) is a list of vertices, which is one row high."""
    *_, depth, height, width = 1, 1, *shape
    sides = sorted((depth, height, width))
    listed = sides[1] == 1 or (height == 1 and width >= _FEWEST_VERTICES and width > 100 * depth)
    return SURFACE if listed and sides[2] >= _FEWEST_VERTICES else None


def vector_remarks(pixels: np.ndarray, samples: int, axes_of_space: int) -> list[str]:
    """ITK stores a displacement field just as it does a picture with as many channels."""
    if pixels.dtype.kind != "f" or samples != axes_of_space:
        return []
    return [
        f"The {samples} values of each pixel were taken for channels. If they are vectors, such as "
        "a displacement field, use the original."
    ]
