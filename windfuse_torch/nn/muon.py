"""The Muon optimiser (Jordan et al., 2024), in full precision.

torch's own always multiplies in bfloat16, which many processors only emulate.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # The usual size of AdamW's update, per unit of learning rate.
_DAMPING = 2e-3  # Directions weaker than this share of the whole are mostly noise.
_NEWTON_STEPS = 20  # Each multiplies the least eigenvalue, δ², by 2.25, until it nears 1.


def orthogonalise(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Return U Vᵀ for each matrix U S Vᵀ, damped where S is very small."""
    wide = [each if len(each) <= each.shape[1] else each.T for each in matrices]
    wide = [each / (each.norm() + 1e-20) for each in wide]
    grams = [each @ each.T for each in wide]
    roots = map(_inverse_root, grams) if wide[0].is_cpu else _inverse_roots_by_products(grams)
    results = map(torch.matmul, roots, wide)
    return [
        result if result.shape == given.shape else result.T
        for result, given in zip(results, matrices, strict=True)
    ]


def _inverse_root(gram: Tensor) -> Tensor:
    """Return (G + δ² I)^-½. The damping also keeps the eigenvalues from being denormal."""
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    squares, vectors = torch.linalg.eigh(gram + _DAMPING**2 * identity)
    root: Tensor = (vectors * squares.clamp(min=_DAMPING**2).rsqrt()) @ vectors.T
    return root


def _inverse_roots_by_products(grams: Sequence[Tensor]) -> list[Tensor]:
    """The same for all at once, by the coupled Newton-Schulz iteration: a GPU is slow at `eigh`."""
    size = max(map(len, grams))
    identity = torch.eye(size, dtype=grams[0].dtype, device=grams[0].device)
    padded = torch.stack([pad(gram, (0, size - len(gram)) * 2) for gram in grams])
    roots = padded + _DAMPING**2 * identity
    inverses = identity.expand_as(roots)
    for _ in range(_NEWTON_STEPS):
        factors = torch.baddbmm(identity, inverses, roots, beta=1.5, alpha=-0.5)
        roots, inverses = roots @ factors, factors @ inverses
    return [each[: len(gram), : len(gram)] for each, gram in zip(inverses, grams, strict=True)]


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
            weights = group["params"]
            ahead = []
            for weight in weights:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                ahead.append(weight.grad.lerp(momentum, _MOMENTUM))
            for weight, direction in zip(weights, orthogonalise(ahead), strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction, alpha=group["lr"] * _ADAM_RMS * max(weight.shape) ** 0.5)
