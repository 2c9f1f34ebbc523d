"""The solver `fista`: accelerated proximal gradient descent on  ½‖S − DC‖² + λ‖C‖₁.

    Cₖ₊₁ = soft_threshold(Yₖ + μ Dᴴ (S − D Yₖ), λ μ)
    Yₖ₊₁ = Cₖ₊₁ + k / (k + 2) (Cₖ₊₁ − Cₖ)

It departs from the paper's Algorithm 2 in two ways. Each atom has its own step size μ, as if all
had unit norm. And each frame has its own k, which restarts when a step goes uphill.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.sparse.composite import Codes, joined
from windfuse_torch.sparse.solvers.base import Penalty, Solver
from windfuse_torch.sparse.steps import fista_step, with_momentum


class Fista(Solver):
    """FISTA with a diagonal preconditioner and adaptive restarts. Its state is the code."""

    default_steps = 400
    steps_per_round = 80

    def prepare(self, scale: Tensor, penalty: Penalty) -> None:
        dense = self.dictionary.dense()
        # The same as solving with unit-norm atoms and a threshold for each.
        energies = power(dense).sum(-2)
        largest = energies.amax(-1, keepdim=True)
        sizes = 1 / torch.where(largest > 0, energies + 1e-6 * largest + 1e-15, 1)
        if self.prox is not None:  # It may tie atoms together, so they must share their step.
            sizes = torch.ones_like(largest)
        scaled = dense * sizes.sqrt()[:, None]
        self.step_sizes = (sizes / _largest_eigenvalue(scaled @ scaled.mH)[:, None])[:, None, None]
        self.thresholds = self.lam * self.step_sizes

    def gain(self) -> Tensor:
        return self.step_sizes

    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        by_block, dtype = self.dictionary.by_block, self.dictionary.shared.dtype
        code = ahead = rounded = joined(state)
        age = torch.zeros_like(signal[..., :1, :1])  # k, the steps since the frame's restart
        while True:
            descent = joined(self.dictionary.descent(signal, by_block(rounded)))
            if self.prox is None:
                given = code, ahead, descent, self.step_sizes, self.thresholds, age, dtype
                code, ahead, rounded, age = fista_step(*given)
            else:
                previous = code
                code = self.prox(torch.addcmul(ahead, self.step_sizes, descent), self.thresholds)
                # It may tie frames together too, so they restart together.
                ahead, age = with_momentum(code, previous, ahead, self.step_sizes, age, (1, 2, 3))
                rounded = ahead
            yield by_block(code)


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Bound it closely from above, for Hermitian (batch, n, n), as ‖M⁸‖ to the power 1/8.

    For a matrix of zeros it is 1.
    """
    norm = torch.linalg.matrix_norm(matrix)
    empty = norm == 0
    norm = torch.where(empty, 1, norm)
    matrix = matrix / norm[:, None, None]
    for _ in range(3):
        matrix = matrix @ matrix
    bound: Tensor = norm * torch.where(empty, 1, torch.linalg.matrix_norm(matrix)) ** (1 / 8)
    return bound
