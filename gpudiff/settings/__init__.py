"""Each parameter's declaration, and presets. Nothing here is public."""
