"""The parts of `scripts/train.py`: pictures, noise, the model in torch, and its optimiser."""
