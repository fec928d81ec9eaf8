"""From a file or a Zarr store to its result: a source gives pieces, and one policy treats them.

`documents.py` and `stores.py` are the sources, and the sinks of their results. Nothing here is
public.
"""
