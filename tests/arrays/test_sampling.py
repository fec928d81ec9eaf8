import tracemalloc

import numpy as np
from numpy.testing import assert_array_equal

from gpudiff.arrays.checking import inspect
from gpudiff.arrays.sampling import take
from tests.support import random


def test_a_sample_of_a_large_stack_copies_no_whole_frames():
    frame = random((1024, 1024))
    stack = inspect(np.broadcast_to(frame, (300, *frame.shape)), "auto", axes="ZYX")
    slices, rows, columns = np.arange(256), np.arange(0, 1024, 40), np.arange(5, 1024, 30)
    tracemalloc.start()
    try:
        sample = take(stack, [slices, rows, columns])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * sample.nbytes
    assert_array_equal(sample, np.broadcast_to(frame[::40, 5::30], (1, 256, 26, 34)))
