"""Which planes of an array make each sample."""

from ctypes import Structure, c_int64

from .statistics import SIDE


class Groups(Structure):
    """`kernels/sample.h` explains the fields."""

    _fields_ = tuple(
        (name, c_int64)
        for name in ("height", "width", "layers", "layer_step", "run_step", "runs", "samples")
    )

    @property
    def blocks(self) -> int:
        """How many a sample has."""
        return int(self.runs * (self.height // SIDE) * (self.width // SIDE))

    @property
    def rows(self) -> int:
        """How many all the planes of a sample have."""
        return int(self.runs * self.layers * self.height)

    def planes(self, sample: int) -> slice:
        """The planes of one sample."""
        first = sample * self.runs * self.run_step
        count = self.runs * self.layers
        return slice(first, first + count * self.layer_step, self.layer_step)
