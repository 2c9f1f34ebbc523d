"""The solvers `admm` and `adaptive`: over-relaxed ADMM for  min ½‖S − DC‖² + λ‖C‖₁.

They run in the one-variable (Douglas-Rachford) form, where the state Z is the code plus the
scaled dual. With the penalty ρ, a diagonal preconditioner W and the relaxation α, a step is

    C = soft_threshold(Z, λ W / ρ)
    Z ← Z + α (C − Z + W Dᴴ (D W Dᴴ + ρ I)⁻¹ (S − D (2 C − Z)))

By the matrix inversion lemma, the only inverse has the size of a frame, not that of a code. With
D = A diag(Dₓ, Dₙ, ...), where A mixes the blocks' spectra into the channels, both A and Aᴴ are
multiplied into that inverse. So one product lies between a step's synthesis and its analysis.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from windfuse_torch.modes import in_forward_mode, may_use_tf32, on_host
from windfuse_torch.sparse.composite import Codes, Lambda, joined
from windfuse_torch.sparse.products import Product, real_form, to_rows
from windfuse_torch.sparse.solvers.base import Penalty, Solver
from windfuse_torch.sparse.solvers.merging import Merged
from windfuse_torch.sparse.steps import admm_step, sparse_part
from windfuse_torch.sparse.thresholding import magnitude

# The threshold λ/ρ works best at a fixed share of the codes' size, until ρ nears ‖atom‖².
_PENALTY_PER_LAMBDA = 150.0  # ρ / λ, for unit atoms and frames of unit norm.
_PENALTY_SATURATION = 0.7  # ρ stays under ‖atom‖² divided by this.
_LOWEST_PENALTY = 1e-5  # Of ‖DDᴴ‖.
_LOWEST_PENALTY_POWER = 0.72  # Of epsilon, which in float32 gives the same.
_SAFE_PENALTY = 2e-3  # Of the trace of DDᴴ: more than rounding can take away, even in TF32.
_THRESHOLD_RANGE = 1e-12, 1e15  # Its square must fit float32.
_OUTLIER = 10  # A λ that is further than this factor from the median counts as no further.
_LEAST_USE = 0.15  # Of the mean. It lets an atom that no frame uses come back.


class Admm(Solver):
    """ADMM with a given penalty. Its state is Z."""

    default_steps = 100
    most_rounds = 5
    relaxation = 1.8

    def prepare(self, scale: Tensor, penalty: Penalty) -> None:
        self.merged = Merged(self.dictionary)
        inverse = self.relaxation * self.factorise(self.merged, scale, penalty)
        self.from_target = self.merged.unmix(inverse.mT)
        from_spectra = self.merged.unmix(self.from_target.mH).mT
        # Never in bfloat16: its rounding, times the condition number, would make the steps diverge.
        self.from_spectra = Product(real_form(from_spectra, scale.dtype).squeeze(0))

    def factorise(self, merged: Merged, scale: Tensor, penalty: Penalty) -> Tensor:
        """Choose ρ and each block's thresholds, and return (DWDᴴ + ρI)⁻¹ for the merged rows."""
        gram = merged.gram(penalty.preconditioner)
        counts = self.dictionary.counts
        energy = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1) / sum(counts)
        energy = torch.where(energy > 0, energy, 1)
        relative = _PENALTY_PER_LAMBDA * _typical(self.lam) / (scale * energy.sqrt())
        rho = penalty.factor * energy * relative / (1 + _PENALTY_SATURATION * relative)
        lowest = self._lowest_penalty(gram) * torch.linalg.matrix_norm(gram).maximum(energy)
        inverse, rho = _loaded_inverse(gram, rho.maximum(lowest))
        self.rho = rho[:, None, None, None]
        threshold = (self.lam / self.rho).clamp(*_THRESHOLD_RANGE)
        self.thresholds = [threshold] if len(counts) == 1 else self.dictionary.by_block(threshold)
        self.preconditioner = penalty.preconditioner or [rho.new_ones(1, 1, 1, 1)] * len(counts)
        if penalty.preconditioner:
            self.thresholds = list(map(torch.mul, self.thresholds, self.preconditioner))
        return inverse

    def _lowest_penalty(self, gram: Tensor) -> float:
        """Return the least ρ as a share of ‖DDᴴ‖.

        What no atom reaches is amplified by 1/ρ, and rounding leaks that into the code. With fewer
        atoms than rows there is always some. In fusion a large H often brings ρ down to this, so
        there it is the same in every precision, and so is the sound.
        """
        if not self.dictionary.plain:
            return _LOWEST_PENALTY
        epsilon = torch.finfo(gram.dtype).eps
        tall = gram.shape[-1] > self.dictionary.shared.count
        return math.sqrt(epsilon) if tall else math.pow(epsilon, _LOWEST_PENALTY_POWER)

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        blocks = self.dictionary.blocks
        target = to_rows((self.merged.target(signal) @ self.from_target).mT)
        changes: list[Tensor | None] = [None] * len(blocks)
        for _ in range(steps):
            given = zip(state, changes, self.preconditioner, self.thresholds, strict=True)
            state, reflected = map(list, zip(*(self._relax(*each) for each in given), strict=True))
            spectra = [
                block.synthesise(code) for block, code in zip(blocks, reflected, strict=True)
            ]
            correction = self.from_spectra(joined(spectra), taken_from=target)
            parts = correction.split([block.width for block in blocks], dim=-1)
            analysed = [block.analyse(part) for block, part in zip(blocks, parts, strict=True)]
            changes = list(analysed)
        return list(map(torch.addcmul, state, analysed, self.preconditioner))

    def _relax(
        self, state: Tensor, change: Tensor | None, weight: Tensor, threshold: Tensor
    ) -> tuple[Tensor, ...]:
        """Do what `admm_step` does, with any prox."""
        if self.prox is None:
            dtype = self.dictionary.shared.dtype
            return admm_step(state, change, weight, threshold, self.relaxation, dtype)
        state = state if change is None else torch.addcmul(state, change, weight)
        code = self.prox(state, threshold)
        return torch.lerp(state, code, self.relaxation), torch.lerp(state, code, 2.0)

    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        while True:
            state = self.iterate(signal, state, 1)
            yield state

    def gain(self) -> Tensor:
        return self.relaxation / self.rho

    def warm_start(self, signal: Tensor, codes: Codes) -> Codes:
        """At the solution the dual is W Dᴴ (S − DC) / ρ. Elsewhere it is cut to the threshold."""
        steps = [weight / self.rho for weight in self.preconditioner]
        moved = list(map(torch.addcmul, codes, self.dictionary.descent(signal, codes), steps))
        return list(map(torch.add, codes, map(torch.sub, moved, self.codes(moved))))

    def codes(self, state: Codes) -> Codes:
        return list(map(self.prox or sparse_part, state, self.thresholds))

    def take_over(self, previous: Solver, state: Codes, codes: Codes) -> Codes:
        assert isinstance(previous, Admm)
        # The dual, which is what shrinking removes, is held in units of the threshold.
        ratios = map(torch.div, self.thresholds, previous.thresholds)
        return list(map(torch.lerp, codes, state, ratios))


class Adaptive(Admm):
    """ADMM that chooses its preconditioner anew after each round, and so needs fewer steps."""

    penalty_range = 0.2, 20.0
    steps_per_round = 5
    takes_prox = False

    def preconditioner_after(self, codes: Codes) -> Codes:
        """An atom with large codes has far to move, so it gets a lower penalty."""
        uses = joined([magnitude(code).sum(1, keepdim=True) for code in codes])
        weights = (uses / uses.mean(-1, keepdim=True) + _LEAST_USE) / (1 + _LEAST_USE)
        return self.dictionary.by_block(weights)


@torch.no_grad()
def scale_for(codes: Codes, lam: Tensor) -> Tensor:
    """Return the `scale`, (batch,), that makes ρ suit codes like these, of unit atoms.

    It is chosen for their own size, and for the λ of the atoms that are in use. With atoms that
    are much alike, or a λ that varies widely, neither can be told from the problem beforehand.
    """
    sizes = magnitude(joined(codes))
    in_use = (lam * sizes).sum((1, 2, 3)) / sizes.sum((1, 2, 3))
    return (sizes.square().sum((2, 3)).mean(1).sqrt() * _typical(lam) / in_use).nan_to_num(1)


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
    The lowest ρ covers the rounding of float32. So a GPU, which cannot be asked without a wait,
    makes the second attempt only where its products may be in TF32.
    """
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)

    def factorise(penalty: Tensor) -> tuple[Tensor, Tensor]:
        factor, status = torch.linalg.cholesky_ex(gram.addcmul(penalty[:, None, None], identity))
        return factor, (status == 0) & (penalty < torch.inf)

    factor, worked = factorise(penalty)
    # `cholesky_inverse` is quicker, but it waits for a device, and its forward mode is wrong.
    if on_host(worked) and worked.all() and not in_forward_mode():
        return torch.cholesky_inverse(factor), penalty
    if on_host(worked) or may_use_tf32():
        trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        penalty = torch.where(worked, penalty, penalty + _SAFE_PENALTY * trace)
        factor, worked = factorise(penalty)
    usable = worked[:, None, None]
    factor = torch.where(usable, factor, identity)
    half = torch.linalg.solve_triangular(factor, identity * usable, upper=False)
    return half.mH @ half, torch.where(worked, penalty, 1.0)
