"""The patterns of colour filters that sensors have. 0 is red, 1 green and 2 blue."""

from ..operations import Pattern

BAYER: Pattern = ((0, 1), (1, 2))
QUAD_BAYER: Pattern = ((0, 0, 1, 1), (0, 0, 1, 1), (1, 1, 2, 2), (1, 1, 2, 2))
X_TRANS: Pattern = (
    (1, 1, 0, 1, 1, 2),
    (1, 1, 2, 1, 1, 0),
    (2, 0, 1, 0, 2, 1),
    (1, 1, 2, 1, 1, 0),
    (1, 1, 0, 1, 1, 2),
    (0, 2, 1, 2, 0, 1),
)
