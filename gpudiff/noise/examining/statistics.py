"""What the estimate of the noise needs to know of each block of a sample, as defined."""

import numpy as np

from ...operations.trained.noise import opponent_basis

SIDE = 16  # of a block, in pixels
COSINES = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5) / SIDE)
COSINES = (COSINES / np.linalg.norm(COSINES, axis=1, keepdims=True)).astype(np.float32)
TRANSFORMS = np.stack([COSINES, COSINES.T])  # as the kernels take them
_BINS = np.eye(7, dtype=np.float32)[np.digitize(np.arange(SIDE), [1, 2, 3, 5, 8, 12])]
_BINS /= _BINS.sum(0)
# Rings of the cosine transform. The innermost holds the scene's shading, and is left out.
_RINGS = np.digitize(np.maximum(*np.indices((SIDE, SIDE))), [5, 8, 12])
_TINY = 1e-6  # Below this, a block of range 1 shows only rounding.
_BANDS = (np.s_[..., :3, 1:4], np.s_[..., 3:8, 3:8], np.s_[..., 9:15, 9:15])

# A first axis of 3 has a row for each layer. Past `high`, values are scaled so that the block's own
# range is 0 to 1. `kernels/sample.h` has the same structure.
STATISTICS = np.dtype(
    [
        ("low", "f8", 3),
        ("high", "f8", 3),
        ("power", "f4", (3, 7, 7)),  # of luma and chroma, in bins of the cosine transform
        ("quantiles", "f4", (3, 3)),  # of the sizes of their finest diagonal Haar details
        ("sizes", "f4", (3, 2)),  # the mean size of the other fine details, and of the coarse ones
        ("squares", "f4", (3, 3)),  # the mean square of the same two, and of the finest diagonal
        ("moments", "f4", (3, 2)),  # each layer's sums of squares and cubes about its mean
        ("products", "f4", (3, 3)),  # of each layer with the one before it, in three bands
        ("energies", "f4", (3, 3)),  # and with itself
        ("equal", "f4", 3),  # the share of pixels that equal the next in their row
        ("finest", "f4", (3, 16)),  # the mean finest diagonal size in each square of 4 x 4
        ("diagonals", "f4", (3, 16)),  # the coarse diagonal size there
        ("brightness", "f4", 16),
        ("bends", "f4", (2, 3)),  # luma's Laplacian at full and half size: mean powers 2, 3 and 4
        ("phases", "f4", 3),  # how far odd and even columns, rows and squares differ
        ("seams", "f4", (2, 8)),  # down and across: the share of the steps at each place in 8
        ("peak", "f4"),  # the most that a frequency's power is over that of its ring
        ("lines", "f4"),  # how many rows and columns are constant
        ("holes", "f4"),  # how many values are NaN
        ("grey", "f4"),  # 1 if the layers are equal
    ],
    align=True,
)


def split(values: np.ndarray, side: int = SIDE) -> np.ndarray:
    """Cut (layers, y, x) into (layers, blocks, side, side), row by row."""
    layers = len(values)
    rows = values.shape[1] // side
    columns = values.shape[2] // side
    grid = values[:, : rows * side, : columns * side].reshape(layers, rows, side, columns, side)
    return grid.swapaxes(2, 3).reshape(layers, rows * columns, side, side)


def describe_blocks(blocks: np.ndarray) -> np.ndarray:
    """The STATISTICS of (layers, blocks, SIDE, SIDE), for one layer or three."""
    layers, count = blocks.shape[:2]
    low = np.fmin.reduce(blocks, (2, 3), initial=np.inf)
    high = np.fmax.reduce(blocks, (2, 3), initial=-np.inf)
    extent = high.max(0) - low.min(0)
    scale = 1 / np.where(extent > 1e-300, extent, 1)
    plain = ((blocks - low.min(0)[:, None, None]) * scale[:, None, None]).astype(np.float32)
    basis = opponent_basis(layers).astype(np.float32)
    spectra = COSINES @ plain @ COSINES.T
    cosines = np.einsum("ij,j...->i...", basis, spectra)
    rotated = np.einsum("ij,j...->i...", basis, plain)
    halves, fine = _haar(rotated)
    quarters, coarse = _haar(halves)
    centred = plain - plain.mean((2, 3), keepdims=True)
    steps = np.abs(np.diff(plain, axis=3))
    by_layer = {
        "low": low,
        "high": high,
        "power": _BINS.T @ (cosines * cosines) @ _BINS,
        "quantiles": np.sort(fine[2].reshape(layers, count, -1))[..., [12, 32, 63]],
        "sizes": np.stack([part.mean((0, 3, 4)) for part in (fine[:2], coarse)], 2),
        "squares": np.stack([(p * p).mean((0, 3, 4)) for p in (fine[:2], coarse, fine[2:])], 2),
        "moments": np.stack([(centred * centred * by).sum((2, 3)) for by in (1, centred)], 2),
        "products": np.stack(
            [(spectra * np.roll(spectra, 1, 0))[b].sum((2, 3)) for b in _BANDS], 2
        ),
        "energies": np.stack([np.square(spectra[band]).sum((2, 3)) for band in _BANDS], 2),
        "equal": (steps == 0).mean((2, 3)),
        "finest": fine[2].reshape(layers, count, 4, 2, 4, 2).mean((3, 5)).reshape(layers, -1, 16),
        "diagonals": coarse[2].reshape(layers, count, 16),
    }
    found = np.zeros(count, STATISTICS)
    for name, values in by_layer.items():
        found[name][:, :layers] = values.swapaxes(0, 1)
    # `quarters` holds sums of 16 pixels divided by 4, and luma is a sum over root(layers).
    found["brightness"] = quarters[0].reshape(count, 16) / (4 * np.sqrt(layers))
    found["bends"] = np.stack([_bends(rotated[0]), _bends(halves[0])], 1)
    found["phases"] = cosines[0][:, [0, -1, -1], [-1, 0, -1]]
    found["seams"] = np.stack([_seams(rotated[0].swapaxes(1, 2)), _seams(rotated[0])], 1)
    rings = (np.square(cosines[0][:, ring == _RINGS]) for ring in (1, 2, 3))
    found["peak"] = np.max([ring.max(1) / (ring.mean(1) + _TINY) for ring in rings], 0)
    found["lines"] = sum((np.ptp(plain, axis) == 0).sum((0, 2)) for axis in (2, 3))
    found["holes"] = np.isnan(plain).sum((0, 2, 3))
    found["grey"] = ~(np.abs(plain - plain[0]) > 0).any((0, 2, 3))
    return found


def _bends(luma: np.ndarray) -> np.ndarray:
    around = luma[:, :-2, 1:-1] + luma[:, 2:, 1:-1] + luma[:, 1:-1, :-2] + luma[:, 1:-1, 2:]
    bends = luma[:, 1:-1, 1:-1] - around / 4
    return np.stack([(bends**power).mean((1, 2)) for power in (2, 3, 4)], 1)


def _seams(luma: np.ndarray) -> np.ndarray:
    """How abrupt the steps before columns 4 to 11 are. Third differences ignore smooth slopes."""
    sizes = np.abs(np.diff(luma, 3, axis=2))[..., 2:10].sum(1) + SIDE * np.sqrt(_TINY)
    return np.roll(sizes / sizes.sum(1, keepdims=True), 4, 1)


def _haar(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One orthonormal step: the smooth part, and the three details' sizes, the diagonal last."""
    top = values[..., ::2, :]
    bottom = values[..., 1::2, :]
    sums = (top + bottom) / 2
    rises = (top - bottom) / 2
    a = sums[..., ::2]
    b = sums[..., 1::2]
    c = rises[..., ::2]
    d = rises[..., 1::2]
    return a + b, np.abs(np.stack([a - b, c + d, c - d]))
