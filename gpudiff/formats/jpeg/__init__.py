"""JPEG. The source's metadata segments are used again as they are."""

from .coding import decode, read, write

__all__ = ["decode", "read", "write"]
