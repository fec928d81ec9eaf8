"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradient covariance.

A model this small is limited by conditioning, not by data; SOAP needs far fewer steps than Adam.
"""

import torch

MOMENTUM, MEMORY, REFRESH = 0.9, 0.99, 20


class Soap:
    """The optimiser's state for one parameter."""

    def __init__(self, parameter: torch.Tensor) -> None:
        self.parameter = parameter
        self.mean = torch.zeros_like(parameter).reshape(len(parameter), -1)
        self.square = torch.zeros_like(self.mean)
        self.covariances = [torch.zeros(n, n) for n in self.mean.shape]
        self.left, self.right = (torch.eye(n) for n in self.mean.shape)
        self.steps = 0

    @torch.no_grad()  # type: ignore[untyped-decorator]
    def step(self, rate: float) -> None:
        """Move the parameter against its gradient, and clear the gradient."""
        if self.parameter.grad is None:
            return
        gradient = self.parameter.grad.reshape(self.mean.shape)
        self.parameter.grad = None
        self.covariances[0].addmm_(gradient, gradient.T, beta=MEMORY)
        self.covariances[1].addmm_(gradient.T, gradient, beta=MEMORY)
        if self.steps % REFRESH == 0:
            left, right = (torch.linalg.eigh(c.double())[1].float() for c in self.covariances)
            self.square = (left.T @ self.left) ** 2 @ self.square @ (self.right.T @ right) ** 2
            self.left, self.right = left, right
        self.steps += 1
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_((self.left.T @ gradient @ self.right) ** 2, 1 - MEMORY)
        move = (self.left.T @ self.mean @ self.right) / (self.square.sqrt() + 1e-12)
        unbias = (1 - MEMORY**self.steps) ** 0.5 / (1 - MOMENTUM**self.steps)
        self.parameter -= rate * unbias * (self.left @ move @ self.right.T).view_as(self.parameter)
