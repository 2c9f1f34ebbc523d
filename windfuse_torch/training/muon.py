"""The Muon optimiser (Jordan et al., 2024), in full precision.

torch's own always multiplies in bfloat16, which many processors only emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # The usual size of AdamW's update, per unit of learning rate.
_DAMPING = 2e-3  # Directions weaker than this share of the whole are mostly noise.


def orthogonalise(matrix: Tensor) -> Tensor:
    """Return U Vᵀ for the matrix U S Vᵀ, damped where S is very small."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-20)
    # The damping also keeps the eigenvalues of a matrix of low rank from being denormal.
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    squares, vectors = torch.linalg.eigh(matrix @ matrix.T + _DAMPING**2 * identity)
    result: Tensor = (vectors * squares.clamp(min=_DAMPING**2).rsqrt()) @ vectors.T @ matrix
    return result


class Muon(torch.optim.Optimizer):
    """An optimiser of matrices: Nesterov momentum, orthogonalised, at the size of AdamW's steps."""

    def __init__(
        self, matrices: Iterable[Tensor], learning_rate: float, weight_decay: float
    ) -> None:
        super().__init__(matrices, {"lr": learning_rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Update each matrix from its gradient."""
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                direction = orthogonalise(weight.grad.lerp(momentum, _MOMENTUM))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction, alpha=group["lr"] * _ADAM_RMS * max(weight.shape) ** 0.5)
