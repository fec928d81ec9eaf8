"""Pairs of clean and noisy images, as cameras, microscopes, scanners and textbooks make them."""

from .photography import Photography
from .published import Published
from .science import Science
from .textbook import Textbook
from .volumes import Volumes


class Simulator(Textbook, Published, Photography, Science, Volumes):
    """Makes examples. Each kind is a method, of the side and the count of channels or slices."""
