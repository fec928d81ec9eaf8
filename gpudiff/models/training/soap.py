"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariance.

A model this small is limited by conditioning, not by data; SOAP needs far fewer steps than Adam.
"""

import torch

MOMENTUM, MEMORY, REFRESH = 0.9, 0.99, 50
_LARGEST_NORM = 2.0


class Soap:
    """The optimiser of one model."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._states = [_State(parameter) for parameter in model.parameters()]

    def step(self, rate: float) -> None:
        """Move the weights against their clipped gradient, if that is finite, and clear it."""
        if torch.nn.utils.clip_grad_norm_(self._model.parameters(), _LARGEST_NORM).isfinite():
            for state in self._states:
                state.step(rate)
        self._model.zero_grad()


class _State:
    """The optimiser's state for a stack of matrices: a parameter's last two axes make each one."""

    def __init__(self, parameter: torch.Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(torch.atleast_2d(parameter))
        self.square = torch.zeros_like(self.mean)
        *stack, rows, columns = self.mean.shape
        self.covariances = [self.mean.new_zeros(*stack, n, n) for n in (rows, columns)]
        self.left, self.right = (torch.eye(n, device=parameter.device) for n in (rows, columns))
        self.steps = 0

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, rate: float) -> None:
        """Move the parameter against its gradient."""
        if self.parameter.grad is None:
            return
        gradient = self.parameter.grad.reshape(self.mean.shape)
        self.covariances[0].lerp_(gradient @ gradient.mT, 1 - MEMORY)
        self.covariances[1].lerp_(gradient.mT @ gradient, 1 - MEMORY)
        if self.steps % (REFRESH if self.steps > 500 else 10) == 0:
            left, right = (torch.linalg.eigh(c.double())[1].float() for c in self.covariances)
            self.square = (left.mT @ self.left) ** 2 @ self.square @ (self.right.mT @ right) ** 2
            self.left, self.right = left.contiguous(), right.contiguous()
        self.steps += 1
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((self.left.mT @ gradient @ self.right) ** 2, 1 - MEMORY)
        move = (self.left.mT @ self.mean @ self.right) / (self.square.sqrt() + 1e-12)
        unbias = (1 - MEMORY**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        self.parameter -= rate * unbias * (self.left @ move @ self.right.mT).view_as(self.parameter)
