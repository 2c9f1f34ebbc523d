"""Solvers of  min ½‖S − DC‖² + λ‖C‖₁  over complex C, for a `Composite` D.

Each is set up once for a dictionary, and then iterates on any block of frames. A step makes no
host synchronisation, and `Admm` and `Fista` use real tensors only, so their loops compile.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional import paper
from windfuse_torch.functional.modes import in_forward_mode, on_host
from windfuse_torch.functional.products import Product, from_rows, real_form, to_rows
from windfuse_torch.functional.solvers.composite import Codes, Composite
from windfuse_torch.functional.spectral import power

CPU_BLOCK_BYTES = 8 << 20  # Sized for the cache, not for the memory.
GPU_BLOCK_BYTES = 256 << 20  # A step holds about six arrays of this size.
_SAFE_PENALTY = 2e-3  # Of the trace of DDᴴ: more than rounding can take away, even in TF32.
_LEAST_USE = 0.15  # Of the mean. It lets an atom that no frame uses come back.


class Penalty(NamedTuple):
    """How ADMM's penalty departs from the usual. It changes the path, never the solution."""

    firmness: float = 1  # Multiplies it.
    freedom: Codes | None = None  # Divides it for each atom: (batch, 1, 1, atoms), with mean 1.


USUAL_PENALTY = Penalty()


def _inverse_size(code: Tensor, threshold: Tensor) -> Tensor:
    """Return 1 / max(|code|, threshold), so that shrinking is code * (1 - threshold * this)."""
    real, imaginary = code[..., :1, :], code[..., 1:, :]
    return torch.addcmul(real * real, imaginary, imaginary).clamp_min(threshold * threshold).rsqrt()


def _size(code: Tensor) -> Tensor:
    real, imaginary = code[..., :1, :], code[..., 1:, :]
    return torch.addcmul(real * real, imaginary, imaginary).clamp_min(1e-30).sqrt()


def shrink(code: Tensor, threshold: Tensor) -> Tensor:
    """Soft-threshold (..., 2, atoms) rows: line 7 of Algorithm 2."""
    return code * (1 - threshold / _size(code)).relu()


class Solver(ABC):
    """`scale`, (batch,), is the typical norm of a weighted frame. Only ADMM has a `penalty`."""

    default_steps: int
    most_rounds = 1  # That a fixed problem gains from; see `Rounds`.
    steps_per_round = 8
    firmness_range = 0.3, 10.0  # From the first round to the last.

    def __init__(
        self, dictionary: Composite, lam: float, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        self.dictionary, self.lam = dictionary, lam

    @abstractmethod
    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        """Advance a state, which starts as zeros and may pass on to a nearby dictionary."""

    def codes(self, state: Codes) -> Codes:
        return state

    def spectra(self, state: Codes) -> list[Tensor]:
        """Return each block's atoms times its code, as (batch, T, 2, F) rows."""
        pairs = zip(self.dictionary.blocks, self.codes(state), strict=True)
        return [block.reconstruct(code) for block, code in pairs]

    def freedom_after(self, state: Codes) -> Codes | None:
        """Return the next round's `Penalty.freedom`."""
        return None

    def take_over(self, previous: "Solver", state: Codes) -> Codes:
        """Convert the state of an earlier solver of this kind."""
        return state

    def solve(self, signal: Tensor, state: Codes | None, steps: int) -> Codes:
        """Iterate over blocks of frames that fit the device's budget."""
        state = state or self.dictionary.zeros(signal)
        budget = CPU_BLOCK_BYTES if signal.device.type == "cpu" else GPU_BLOCK_BYTES
        atoms, total = sum(block.count for block in self.dictionary.blocks), signal.shape[1]
        most = max(64, budget // (len(signal) * atoms * 2 * signal.element_size()))
        if total <= most:
            return self.iterate(signal, state, steps)
        blocks = -(-total // most)
        pieces = zip(*(part.tensor_split(blocks, dim=1) for part in (signal, *state)), strict=True)
        solved = [self.iterate(frames, list(parts), steps) for frames, *parts in pieces]
        return [torch.cat(parts, dim=1) for parts in zip(*solved, strict=True)]


class Admm(Solver):
    """Over-relaxed ADMM, in its one-variable (Douglas-Rachford) form: the state is code + dual.

    An atom's penalty is ρ / w, where w is its freedom. By the matrix inversion lemma the only
    inverse is that of DWDᴴ + ρI.
    """

    default_steps = 100
    most_rounds = 5
    relaxation = 1.8
    stiffness = 150.0

    def __init__(
        self, dictionary: Composite, lam: float, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        super().__init__(dictionary, lam, scale, penalty)
        inverse = self.factorise(dictionary.gram(penalty.freedom), scale, penalty)
        root = dictionary.weights.sqrt()
        inverse = inverse * (self.relaxation * root[:, None] * root)
        # Never in bfloat16: its rounding, times the condition number, would make the steps diverge.
        self.inverse = Product(real_form(inverse, root.dtype).squeeze(0))

    def factorise(self, gram: Tensor, scale: Tensor, penalty: Penalty) -> Tensor:
        """Choose ρ and each block's thresholds, and return (DWDᴴ + ρI)⁻¹."""
        diagonal = gram.diagonal(dim1=-2, dim2=-1).real
        atoms = sum(block.count for block in self.dictionary.blocks)
        atom_norm = (diagonal.sum(-1) / atoms + 1e-30).sqrt()
        # The threshold λ/ρ works best at a fixed share of the codes' size, until ρ nears ‖atom‖².
        pressure = self.stiffness * self.lam / (scale.clamp_min(1e-15) * atom_norm)
        rho = penalty.firmness * atom_norm**2 * pressure / (1 + 0.7 * pressure)
        inverse, self.rho = _loaded_inverse(gram, rho.clamp_min(1e-5 * diagonal.amax(-1) + 1e-30))
        threshold = (self.lam / self.rho).clamp_min(1e-12)[:, None, None, None]
        blocks = self.dictionary.blocks
        self.freedom = penalty.freedom or [threshold.new_ones(block.count) for block in blocks]
        self.thresholds = [threshold * each for each in self.freedom]
        return inverse

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        for _ in range(steps):
            pairs = list(zip(state, self.thresholds, strict=True))
            shares = [threshold * _inverse_size(part, threshold) for part, threshold in pairs]
            pairs = list(zip(state, shares, strict=True))
            reflected = [torch.addcmul(part, part, share, value=-2) for part, share in pairs]
            pull = self.inverse(signal - self.dictionary.synthesise(reflected))
            changes = zip(self.dictionary.analyse(pull), self.freedom, strict=True)
            state = [
                torch.addcmul(part, part, share, value=-self.relaxation).addcmul_(*change)
                for (part, share), change in zip(pairs, changes, strict=True)
            ]
        return state

    def codes(self, state: Codes) -> Codes:
        return list(map(shrink, state, self.thresholds))

    def take_over(self, previous: Solver, state: Codes) -> Codes:
        assert isinstance(previous, Admm)
        # The dual, which is what shrinking removes, is held in units of the threshold.
        triples = zip(state, previous.thresholds, self.thresholds, strict=True)
        return [part * (1 + (new - old) * _inverse_size(part, old)) for part, old, new in triples]


class Adaptive(Admm):
    """ADMM that shares out its penalty anew after each round, and so needs fewer steps."""

    firmness_range = 0.2, 20.0
    steps_per_round = 5

    def freedom_after(self, state: Codes) -> Codes:
        """An atom with large codes has far to move, so it is held less firmly."""
        pairs = zip(state, self.thresholds, strict=True)
        uses = [(_size(part) - threshold).relu().sum(1, keepdim=True) for part, threshold in pairs]
        mean = torch.cat(uses, -1).mean(-1, keepdim=True) + 1e-15
        return [((use + 1e-15) / mean + _LEAST_USE) / (1 + _LEAST_USE) for use in uses]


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


class Printed(Solver):
    """Hands the problem, as one dense complex dictionary, to Algorithm 2 in `paper`."""

    default_steps = steps_per_round = 1000

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        target = from_rows(signal * self.dictionary.weights.sqrt())
        start = from_rows(torch.cat(state, dim=-1))
        code = paper.sparse_coding(target, self.dictionary.dense(), start, self.lam, steps)
        return list(to_rows(code).split([part.shape[-1] for part in state], dim=-1))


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


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Bound it closely from above, for Hermitian (batch, n, n), as ‖M⁸‖ to the power 1/8."""
    norm = torch.linalg.matrix_norm(matrix).clamp_min(1e-30)
    matrix = matrix / norm[:, None, None]
    for _ in range(3):
        matrix = matrix @ matrix
    return (norm * torch.linalg.matrix_norm(matrix) ** (1 / 8)).clamp_min(1e-30)


SOLVERS: dict[str, type[Solver]] = {
    "adaptive": Adaptive,
    "admm": Admm,
    "fista": Fista,
    "paper": Printed,
}


def solver_named(name: str) -> type[Solver]:
    if str(name) not in SOLVERS:
        raise WindFuseError(f"solver must be one of {', '.join(SOLVERS)}, got {name!r}")
    return SOLVERS[name]
