"""The table of methods, and the planner of each. Nothing here is public."""
