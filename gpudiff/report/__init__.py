"""Self-contained HTML pages. Nothing here is public."""
