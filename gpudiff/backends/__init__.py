"""Plans, and the three backends that run them. Nothing here is public."""
