"""A coding problem in units in which its signal and its atoms have a size of about 1.

With S = a S′ and dₙ = bₙ d′ₙ, the code is cₙ = (a / bₙ) c′ₙ, where C′ solves the problem for
λ′ₙ = λ / (a bₙ). The solvers' constants suit those units, no square leaves the range of float32,
and atoms of very unequal size converge alike.
"""

import math

import torch
from torch import Tensor

_LARGEST_LAMBDA = 1e6  # In these units, far more than it takes to make every code zero.


def peak(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Return the largest magnitude over `dims`, or 1 where all are zero. It takes no gradient."""
    return _or_one(torch.linalg.vector_norm(values.detach(), math.inf, dims, keepdim=True))


def _or_one(sizes: Tensor) -> Tensor:
    return torch.where(sizes >= torch.finfo(sizes.dtype).tiny, sizes, 1)


class Scaled:
    """The problem in those units.

    Args:
        signal: (batch, T, 2, F) rows
        matrix: complex (F, N) or (batch, F, N)
        by_atom: whether each atom gets unit norm, or all are scaled alike

    Attributes:
        signal_unit: a, (batch, 1, 1, 1)
        code_unit: a / b, (batch, 1, 1, N or 1)
    """

    def __init__(self, signal: Tensor, matrix: Tensor, lam: float | Tensor, by_atom: bool) -> None:
        sizes = peak(matrix, (-2,) if by_atom else (-2, -1))
        matrix = matrix / sizes
        norms = torch.linalg.vector_norm(matrix, dim=-2, keepdim=True)
        norms = _or_one(norms if by_atom else norms.detach().amax(-1, keepdim=True))
        sizes = (sizes * norms).view(-1, 1, 1, norms.shape[-1])
        self.signal_unit = peak(signal, (1, 2, 3))
        self.code_unit = self.signal_unit / sizes
        self.signal = signal / self.signal_unit
        self.matrix = matrix / norms
        self.lam = (lam / self.signal_unit / sizes).clamp_max(_LARGEST_LAMBDA)
