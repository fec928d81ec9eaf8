"""Measuring noise, finding faulty pixels, and adding noise. Nothing here is public."""
