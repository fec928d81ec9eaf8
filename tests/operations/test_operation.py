"""An operation needs only a halo and a definition to run on every backend and kind of array."""

from dataclasses import dataclass
from functools import partial

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from gpudiff.arrays.image import Image
from gpudiff.arrays.running import run
from gpudiff.backends import BackendError
from gpudiff.backends.native import Native
from gpudiff.operations.operation import COPY, Operation
from gpudiff.operations.plan import execute
from tests.support import random


@dataclass(frozen=True)
class Dilation(Operation):
    halo = property(lambda _: [1, 1])

    def definition(self, values):
        return ndimage.maximum_filter(values, (1, 3, 3))


@pytest.mark.parametrize("kind", [np.asarray, partial(dask.array.from_array, chunks=7)])
def test_an_operation_with_no_kernel_runs_on_the_host(backend, kind):
    image = random((20, 30, 3), np.uint8)
    result = run(Dilation(), Image(kind(image), 2), backend, np.dtype("f4"))
    assert_allclose(result, ndimage.maximum_filter(image, (3, 3, 1)))


def test_kernels_that_differ_from_the_definition_are_refused(native, monkeypatch):
    monkeypatch.setenv("GPUDIFF_SIMD", "baseline")

    class Wrong(Dilation):
        launch = COPY.launch

    with pytest.raises(BackendError, match="failed its self-test: Wrong gives"):
        execute(Native(), Wrong(), random((1, 9, 9)), random((1, 9, 9)))
