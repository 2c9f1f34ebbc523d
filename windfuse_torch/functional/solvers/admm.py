"""The solvers `admm` and `adaptive`: over-relaxed ADMM for  min ½‖S − DC‖² + λ‖C‖₁.

They run in the one-variable (Douglas-Rachford) form, where the state Z is the code plus the
scaled dual. With the penalty ρ, a diagonal preconditioner W and the relaxation α, a step is

    C = soft_threshold(Z, λ W / ρ)
    Z ← Z + α (C − Z + W Dᴴ (D W Dᴴ + ρ I)⁻¹ (S − D (2 C − Z)))

By the matrix inversion lemma, the only inverse has the size of a frame, not that of a code.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from windfuse_torch.functional.modes import in_forward_mode, on_host
from windfuse_torch.functional.products import Product, real_form
from windfuse_torch.functional.solvers.base import USUAL_PENALTY, Penalty, Solver
from windfuse_torch.functional.solvers.composite import Codes, Composite, Lambda
from windfuse_torch.functional.solvers.thresholding import inverse_magnitude, magnitude, shrink

# The threshold λ/ρ works best at a fixed share of the codes' size, until ρ nears ‖atom‖².
_PENALTY_PER_LAMBDA = 150.0  # ρ / λ, for unit atoms and frames of unit norm.
_PENALTY_SATURATION = 0.7  # ρ stays under ‖atom‖² divided by this.
_LOWEST_PENALTY = 1e-5  # Of the largest diagonal entry of DDᴴ, for λ near 0.
_SAFE_PENALTY = 2e-3  # Of the trace of DDᴴ: more than rounding can take away, even in TF32.
_THRESHOLD_RANGE = 1e-12, 1e15  # Its square must fit float32.
_OUTLIER = 10  # A λ that is further than this factor from the median counts as no further.
_LEAST_USE = 0.15  # Of the mean. It lets an atom that no frame uses come back.


class Admm(Solver):
    """ADMM with a given penalty. Its state is Z."""

    default_steps = 100
    most_rounds = 5
    relaxation = 1.8

    def __init__(
        self, dictionary: Composite, lam: Lambda, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        super().__init__(dictionary, lam, scale, penalty)
        inverse = self.factorise(dictionary.gram(penalty.preconditioner), scale, penalty)
        root = dictionary.weights.sqrt()
        inverse = inverse * (self.relaxation * root[:, None] * root)
        # Never in bfloat16: its rounding, times the condition number, would make the steps diverge.
        self.inverse = Product(real_form(inverse, root.dtype).squeeze(0))

    def factorise(self, gram: Tensor, scale: Tensor, penalty: Penalty) -> Tensor:
        """Choose ρ and each block's thresholds, and return (DWDᴴ + ρI)⁻¹ for the `gram` DWDᴴ."""
        blocks = self.dictionary.blocks
        diagonal = gram.diagonal(dim1=-2, dim2=-1).real
        atom_norm = (diagonal.sum(-1) / sum(block.count for block in blocks) + 1e-30).sqrt()
        lam = _typical(self.lam)
        relative = _PENALTY_PER_LAMBDA * lam / (scale.clamp_min(1e-15) * atom_norm)
        rho = penalty.factor * atom_norm**2 * relative / (1 + _PENALTY_SATURATION * relative)
        rho = rho.clamp_min(_LOWEST_PENALTY * diagonal.amax(-1) + 1e-30)
        inverse, self.rho = _loaded_inverse(gram, rho)
        threshold = (self.lam / self.rho[:, None, None, None]).clamp(*_THRESHOLD_RANGE)
        identity = [threshold.new_ones(block.count) for block in blocks]
        self.preconditioner = penalty.preconditioner or identity
        self.thresholds = [threshold * each for each in self.preconditioner]
        return inverse

    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        while True:
            pairs = list(zip(state, self.thresholds, strict=True))
            # The share of the state that thresholding removes, which is the dual.
            shares = [threshold * inverse_magnitude(part, threshold) for part, threshold in pairs]
            pairs = list(zip(state, shares, strict=True))
            reflected = [torch.addcmul(part, part, share, value=-2) for part, share in pairs]
            correction = self.inverse(signal - self.dictionary.synthesise(reflected))
            changes = zip(self.dictionary.analyse(correction), self.preconditioner, strict=True)
            state = [
                torch.addcmul(part, part, share, value=-self.relaxation).addcmul_(*change)
                for (part, share), change in zip(pairs, changes, strict=True)
            ]
            yield state

    def warm_start(self, signal: Tensor, codes: Codes) -> Codes:
        """At the solution the dual is W Dᴴ (S − DC) / ρ. Elsewhere it is cut to the threshold."""
        state = []
        descents = self.dictionary.descent(signal, codes)
        for code, descent, weight, threshold in zip(
            codes, descents, self.preconditioner, self.thresholds, strict=True
        ):
            moved = code + descent * (weight / self.rho[:, None, None, None])
            state.append(code + moved * (threshold * inverse_magnitude(moved, threshold)))
        return state

    def codes(self, state: Codes) -> Codes:
        return list(map(shrink, state, self.thresholds))

    def take_over(self, previous: Solver, state: Codes) -> Codes:
        assert isinstance(previous, Admm)
        # The dual, which is what shrinking removes, is held in units of the threshold.
        triples = zip(state, previous.thresholds, self.thresholds, strict=True)
        return [
            part * (1 + (new - old) * inverse_magnitude(part, old)) for part, old, new in triples
        ]


class Adaptive(Admm):
    """ADMM that chooses its preconditioner anew after each round, and so needs fewer steps."""

    penalty_range = 0.2, 20.0
    steps_per_round = 5

    def preconditioner_after(self, state: Codes) -> Codes:
        """An atom with large codes has far to move, so it gets a lower penalty."""
        pairs = zip(state, self.thresholds, strict=True)
        sizes = [(magnitude(part) - threshold).relu() for part, threshold in pairs]
        uses = [size.sum(1, keepdim=True) for size in sizes]
        mean = torch.cat(uses, -1).mean(-1, keepdim=True) + 1e-15
        return [((use + 1e-15) / mean + _LEAST_USE) / (1 + _LEAST_USE) for use in uses]


def _typical(lam: Lambda) -> Lambda:
    """Return the λ that ρ is chosen for: each item's winsorised mean, (batch,)."""
    if not isinstance(lam, Tensor) or not lam.ndim:
        return lam
    values = lam.flatten(1)
    median = values.median(1, keepdim=True).values
    return values.clamp(median / _OUTLIER, median * _OUTLIER).mean(1)


def _loaded_inverse(gram: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Return (G + ρI)⁻¹ for Hermitian (batch, n, n), and the ρ, (batch,), that it holds for.

    Where rounding leaves G + ρI indefinite, ρ is raised: ADMM then solves the same problem, more
    slowly. Where that fails too, as when G overflows, the inverse is zero and so are the codes.
    A device makes both attempts, because asking it whether the first failed would be a wait.
    """
    identity = torch.eye(gram.shape[-1], dtype=penalty.dtype, device=gram.device)

    def factorise(penalty: Tensor) -> tuple[Tensor, Tensor]:
        factor, status = torch.linalg.cholesky_ex(gram + penalty[:, None, None] * identity)
        return factor, (status != 0) | ~penalty.isfinite()

    factor, failed = factorise(penalty)
    # `cholesky_inverse` is quicker, but it waits for a device, and its forward mode is wrong.
    if on_host(failed) and not (in_forward_mode() or failed.any()):
        return torch.cholesky_inverse(factor), penalty
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    penalty = torch.where(failed, penalty + _SAFE_PENALTY * trace, penalty)
    factor, failed = factorise(penalty)
    lost = failed[:, None, None]
    factor = torch.where(lost, identity, factor)
    half = torch.linalg.solve_triangular(factor, (identity * ~lost).to(gram.dtype), upper=False)
    inverse = torch.linalg.solve_triangular(factor.mH, half, upper=True)
    return inverse, torch.where(failed, 1.0, penalty)
