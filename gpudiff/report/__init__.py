"""Showing results: comparisons, and self-contained HTML pages. Nothing here is public."""
