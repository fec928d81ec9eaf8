"""Denoising the frames of a series together. `plan.py` is where to start."""
