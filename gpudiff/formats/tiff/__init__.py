"""TIFF. tifffile codes the pixels, and each page's tags are then put back as they were."""

from .filesets import find_groups
from .reading import read
from .writing import write

__all__ = ["find_groups", "read", "write"]
