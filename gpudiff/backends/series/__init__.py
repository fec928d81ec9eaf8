"""Denoising the frames of a series together: the order of the steps, for every backend."""
