"""TIFF. tifffile codes the pixels, and each page's tags are then put back as they were."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
