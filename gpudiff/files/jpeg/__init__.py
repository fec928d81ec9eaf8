"""JPEG. The source's metadata segments are used again as they are."""

from .coding import read, write

__all__ = ["read", "write"]
