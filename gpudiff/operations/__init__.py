"""One module for each operation, from its arguments to a plan. Nothing here is public."""
