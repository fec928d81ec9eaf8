"""Units of length as headers spell them, and spacings without a unit."""

from collections.abc import Sequence

import numpy as np

_NAMES = {
    1.0: "m meter",
    0.0254: "inch",
    1e-2: "cm centimeter",
    1e-3: "mm millimeter",
    1e-6: "um \N{MICRO SIGN}m \N{GREEK SMALL LETTER MU}m micron microns micrometer",
    1e-9: "nm nanometer",
    1e-10: "\N{LATIN CAPITAL LETTER A WITH RING ABOVE} angstrom",
    1e-12: "pm picometer",
}
METRES = {name: size for size, names in _NAMES.items() for name in names.split()}


def relative(steps: Sequence[float] | None) -> tuple[float, ...] | None:
    """A file's spacing over its finest one, or None if it makes no sense."""
    if not steps or not all(0 < step < np.inf for step in steps):
        return None
    return tuple(round(float(step / min(steps)), 6) for step in steps)
