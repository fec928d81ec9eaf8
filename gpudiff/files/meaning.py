"""Names by which files mark an array as something other than a measurement."""

import re

_WITHIN = "MASK FLAG QUALITY WEIGHT UNCERT VARIANCE ERROR SEGMENT LABEL COVERAGE WCSDVARR D2IMARR"
_WORDS = (
    "DQ GROUPDQ PIXELDQ QUAL BPM BADPIX ERR ERRS VAR IVAR INVVAR STAT SIGMA STD STDDEV RMS WHT WGT "
    "WMAP CTX CON SEG SEGMAP EXP NEXP EXPMAP SAMP TIME AREA WAVE WAVELENGTH PSF APERTURE MSK FLG "
    "UNC NOISE COV"
)
_NAMES = re.compile(f"{_WITHIN.replace(' ', '|')}|(?<![A-Z])({_WORDS.replace(' ', '|')})(?![A-Z])")


def names_no_measurement(name: str) -> bool:
    """Whether a name is that of a mask, a map of weights or errors, or the like."""
    return _NAMES.search(name.upper()) is not None
