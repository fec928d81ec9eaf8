"""JPEG XL."""

from .coding import read, write

__all__ = ["read", "write"]
