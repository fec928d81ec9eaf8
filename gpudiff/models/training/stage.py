"""One stage as a torch function: plainly, and through the faster kernel of `stage.cpp`."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def plain_stage(inverse_noise: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    """What flows out of each cell, and the next state. Images are (batch, y, x, planes)."""
    cells, state, gain, state_bias, gate_bias, *weights = inputs
    analysis, to_state, spread, mixing, to_edge, synthesis = weights
    grid = cells.shape[:3]

    def as_image(rows: Tensor) -> Tensor:
        return rows.reshape(*grid, -1).permute(0, 3, 1, 2)

    def as_rows(image: Tensor) -> Tensor:
        return image.permute(0, 2, 3, 1).flatten(1, 2)

    def as_filters(matrix: Tensor) -> Tensor:
        return matrix.unflatten(1, (3, 3, -1)).permute(0, 3, 1, 2)

    padded = functional.pad(as_image(cells), (1,) * 4, "replicate")
    response = as_rows(functional.conv2d(padded, as_filters(analysis.T)))
    near = functional.conv2d(as_image(state), as_filters(spread.T), None, 1, 1, 1, len(mixing))
    passed_on = torch.baddbmm(state_bias[:, None], as_rows(near), mixing.expand(grid[0], -1, -1))
    sizes = response.abs() @ (gain[..., None] * to_state)
    state = passed_on.addcmul(sizes, inverse_noise.flatten(1)[..., None]).relu_()
    edge = torch.baddbmm(gate_bias[:, None], state, to_edge.expand(grid[0], -1, -1))
    flux = response / torch.addcmul(edge.new_ones(()), edge, edge)
    change = functional.conv_transpose2d(as_image(flux), as_filters(synthesis), padding=1)
    return change.permute(0, 2, 3, 1), state.unflatten(1, grid[1:])


@cache
def _library(planes_in: int, planes_out: int, filters: int, states: int) -> ctypes.CDLL:
    sizes = f"-DIN={planes_in} -DOUT={planes_out} -DFILTERS={filters} -DSTATES={states}"
    flags = "-std=c++17 -O3 -march=native -mtune=generic -fno-trapping-math -ffp-contract=fast"
    flags += f" -shared -fPIC {sizes}"
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_suffix(".cpp")
        library = f"{folder}/stage.so"
        subprocess.run(["c++", *flags.split(), source, "-o", library], check=True)
        return ctypes.CDLL(library)


class _Grid(ctypes.Structure):
    _fields_ = (("rows", ctypes.c_int), ("columns", ctypes.c_int))


def _call(kernel: Any, cells: Tensor, *arguments: Tensor | list[Tensor]) -> None:
    def pointer(value: Tensor | list[Tensor]) -> Any:
        if isinstance(value, list):
            return (ctypes.c_void_p * len(value))(*(part.data_ptr() for part in value))
        return ctypes.c_void_p(value.data_ptr())

    kernel(len(cells), _Grid(*cells.shape[1:3]), *map(pointer, arguments))


class FastStage(torch.autograd.Function):
    """`FastStage.apply` equals `plain_stage`. An image must have an even number of cells."""

    @staticmethod
    def forward(context: Any, inverse_noise: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        """Run the stage, and keep what its gradient needs."""
        inputs = [part.contiguous() for part in given]
        filters, shares = given[-1].shape
        inputs[-1] = functional.pad(inputs[-1], (0, -shares % 16))
        cells = inputs[0]
        state = inputs[1]
        inverse_noise = inverse_noise.contiguous()
        context.library = _library(cells.shape[3], shares // 9, filters, state.shape[3])
        change = cells.new_zeros(*cells.shape[:3], shares // 9)
        next_state = torch.empty_like(state)
        kept = [cells.new_empty(*cells.shape[:3], filters) for _ in range(2)]
        _call(context.library.forward, cells, inputs, inverse_noise, change, next_state, *kept)
        context.save_for_backward(inverse_noise, next_state, *kept, *inputs)
        return change, next_state

    @staticmethod
    def backward(context: Any, d_change: Tensor, d_state: Tensor) -> tuple[Tensor | None, ...]:
        """The gradient for each input but the noise."""
        inverse_noise, next_state, responses, edges, *inputs = context.saved_tensors
        gradients = [torch.zeros_like(part) for part in inputs]
        flowing = (d_change.contiguous(), d_state.contiguous(), next_state, responses, edges)
        _call(context.library.backward, inputs[0], inputs, inverse_noise, *flowing, gradients)
        return None, *gradients[:-1], gradients[-1][:, : 9 * d_change.shape[3]]
