"""The solver `fista`: accelerated proximal gradient descent on  ½‖S − DC‖² + λ‖C‖₁.

    Cₖ₊₁ = soft_threshold(Yₖ + μ Dᴴ (S − D Yₖ), λ μ)
    Yₖ₊₁ = Cₖ₊₁ + k / (k + 2) (Cₖ₊₁ − Cₖ)

It departs from the paper's Algorithm 2 in two ways. Each atom has its own step size μ, as if all
had unit norm. And each frame has its own k, which restarts when a step goes uphill.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from windfuse_torch.functional.solvers.base import USUAL_PENALTY, Penalty, Solver
from windfuse_torch.functional.solvers.composite import Codes, Composite, Lambda
from windfuse_torch.functional.solvers.thresholding import shrink
from windfuse_torch.functional.spectral import power


class Fista(Solver):
    """FISTA with a diagonal preconditioner and adaptive restarts. Its state is the code."""

    default_steps = 400
    steps_per_round = 80

    def __init__(
        self, dictionary: Composite, lam: Lambda, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        super().__init__(dictionary, lam, scale, penalty)
        dense = dictionary.dense().detach()
        # The same as solving with unit-norm atoms and a threshold for each.
        energies = power(dense).sum(-2)
        sizes = 1 / (energies + 1e-6 * energies.amax(-1, keepdim=True) + 1e-15)
        scaled = dense * sizes.sqrt()[:, None]
        sizes = sizes / _largest_eigenvalue(scaled @ scaled.mH)[:, None]
        self.step_sizes = sizes[:, None, None].split(dictionary.counts, dim=-1)
        self.thresholds = [lam * size for size in self.step_sizes]

    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        ahead = state
        age = torch.zeros_like(signal[..., :1, :1])  # k, the steps since the frame's restart
        while True:
            descents = self.dictionary.descent(signal, ahead)
            moved = map(torch.addcmul, ahead, self.step_sizes, descents)
            codes = list(map(shrink, moved, self.thresholds))
            moves = list(map(torch.sub, codes, state))
            slope = torch.zeros_like(age)
            for point, code, move, size in zip(ahead, codes, moves, self.step_sizes, strict=True):
                slope = slope + ((point - code) * move / size).sum((-2, -1), keepdim=True)
            age = torch.where(slope > 0, 0.0, age + 1)
            momentum = age / (age + 2)
            ahead = [torch.addcmul(c, momentum, move) for c, move in zip(codes, moves, strict=True)]
            state = codes
            yield state


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Bound it closely from above, for Hermitian (batch, n, n), as ‖M⁸‖ to the power 1/8."""
    norm = torch.linalg.matrix_norm(matrix).clamp_min(1e-30)
    matrix = matrix / norm[:, None, None]
    for _ in range(3):
        matrix = matrix @ matrix
    return (norm * torch.linalg.matrix_norm(matrix) ** (1 / 8)).clamp_min(1e-30)
