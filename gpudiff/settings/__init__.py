"""Each parameter's name, default, range and help. Nothing here is public."""
