"""The solver `fista`: accelerated proximal gradient descent on  ½‖S − DC‖² + λ‖C‖₁.

    Cₖ₊₁ = soft_threshold(Yₖ + μ Dᴴ (S − D Yₖ), λ μ)
    Yₖ₊₁ = Cₖ₊₁ + k / (k + 2) (Cₖ₊₁ − Cₖ)

It departs from the paper's Algorithm 2 in two ways. Each atom has its own step size μ, as if all
had unit norm. And each frame has its own k, which restarts when a step goes uphill.
"""

import torch
from torch import Tensor

from windfuse_torch.functional.solvers.base import USUAL_PENALTY, Penalty, Solver
from windfuse_torch.functional.solvers.composite import Codes, Composite
from windfuse_torch.functional.solvers.thresholding import shrink
from windfuse_torch.functional.spectral import power


class Fista(Solver):
    """FISTA with a step size for each atom, and momentum that restarts for each frame."""

    default_steps = 400
    steps_per_round = 80

    def __init__(
        self, dictionary: Composite, lam: float, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        super().__init__(dictionary, lam, scale, penalty)
        dense = dictionary.dense().detach()
        # The same as solving with unit-norm atoms and a threshold for each.
        norms = power(dense).sum(-2)
        steps = 1 / (norms + 1e-6 * norms.amax(-1, keepdim=True) + 1e-15)
        scaled = dense * steps.sqrt()[:, None]
        steps = steps / _largest_eigenvalue(scaled @ scaled.mH)[:, None]
        self.steps = list(steps[:, None, None].split([b.count for b in dictionary.blocks], dim=-1))

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        ahead, age = state, torch.zeros_like(signal[..., :1, :1])
        for _ in range(steps):
            error = (signal - self.dictionary.synthesise(ahead)) * self.dictionary.weights
            moves, codes, uphill = [], [], torch.zeros_like(age)
            descents = self.dictionary.analyse(error)
            for old, point, descent, size in zip(state, ahead, descents, self.steps, strict=True):
                code = shrink(torch.addcmul(point, size, descent), self.lam * size)
                codes.append(code)
                moves.append(code - old)
                uphill = uphill + ((point - code) * moves[-1] / size).sum((-2, -1), keepdim=True)
            age = torch.where(uphill > 0, 0.0, age + 1)
            momentum = age / (age + 2)
            ahead = [torch.addcmul(c, momentum, move) for c, move in zip(codes, moves, strict=True)]
            state = codes
        return state


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Bound it closely from above, for Hermitian (batch, n, n), as ‖M⁸‖ to the power 1/8."""
    norm = torch.linalg.matrix_norm(matrix).clamp_min(1e-30)
    matrix = matrix / norm[:, None, None]
    for _ in range(3):
        matrix = matrix @ matrix
    return (norm * torch.linalg.matrix_norm(matrix) ** (1 / 8)).clamp_min(1e-30)
