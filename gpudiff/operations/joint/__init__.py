"""Denoising many channels as their principal components."""
