"""The trained models: their files, their shapes, and how they are trained."""
