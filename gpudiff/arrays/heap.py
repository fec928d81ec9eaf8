"""Making the C library keep freed memory for the next image."""

from functools import cache

import numpy as np


@cache
def reuse_freed_memory() -> None:
    """Once a block of this size was freed, glibc keeps smaller ones.

    Otherwise each of them comes from the system again, a page fault at a time. Large images gain no
    time from that, and their peak of memory rises by up to a third.
    """
    np.empty(31 << 20, np.uint8)
