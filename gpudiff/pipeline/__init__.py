"""From a source to its result. Every source gives pieces, and `filtering.py` filters them.

`documents.py`, `stores.py` and `clips.py` are the sources in files, and the sinks of their results.
Nothing here is public.
"""
