"""The trained models, and their shapes. Nothing here is public."""
