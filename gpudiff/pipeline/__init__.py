"""From a source to its result: the source gives pieces, and `policy.py` treats them.

`arrays.py`, `documents.py`, `stores.py` and `clips.py` are the sources, and the sinks of their
results. Nothing here is public.
"""
