"""Camera raw files: reading any of them, writing DNG, and developing."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
