"""Checking, sampling and running plans on each library's arrays. Nothing here is public."""
