"""DICOM, through the optional pydicom. No tag's value may reach a message, a log or a manifest."""

from .grouping import find_groups
from .reading import holds_image, read
from .writing import write

__all__ = ["find_groups", "holds_image", "read", "write"]
