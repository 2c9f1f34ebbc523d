"""Solving until the cost is known to be within 1 % of the least.

For any θ with |dₙᴴ θ| ≤ λₙ, the least cost of a frame is at least Re(θᴴ s) − ½‖θ‖². That is weak
duality. The residual of a sparse code makes a loose θ, long after the code is good. The residual
of ADMM's other iterate, the one that fits the signal, makes a tight one.

So where a solver's own θ does not settle the matter, a referee runs: `adaptive`, in float64. It
also takes over from an ADMM that is slow to arrive. Where λ is 0, or lost in rounding, its θ meets
the optimality condition only to a tiny share of the signal's norm, which counts as met.

The penalty behind a user's prox is not known, and so neither is the cost. There the pull of the
error, Dᴴ (S − DC), and that of the prox must be in balance.
"""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor
from torch._C._functorch import TransformType, get_interpreter_stack
from torch._subclasses import FakeTensor

from windfuse_torch.errors import ConvergenceWarning
from windfuse_torch.sparse.composite import Atoms, Codes, Composite
from windfuse_torch.sparse.solvers.admm import Adaptive, Admm, scale_for
from windfuse_torch.sparse.solvers.rounds import Rounds
from windfuse_torch.sparse.thresholding import magnitude

LARGEST_EXCESS = 0.01
MOST_EFFORT = 50  # The cap on the steps, as a multiple of the solver's default.
_LARGEST_IMBALANCE = 0.003  # With soft thresholding as the prox, the cost is then within 1 %.
_ROUNDING = 1e-10  # Of the cost of a zero code. A smaller excess cannot be told from none.
_SLACK = {torch.float32: 1e-6, torch.float64: 1e-9}  # Of a frame's norm, by the data's type.


def converge(rounds: Rounds, dictionary: Composite, signal: Tensor) -> Codes:
    """Take the solver's default steps, and more until the codes are close; warn if they never are.

    Args:
        dictionary: a single block of atoms, whose norms are at most 1
        signal: (batch, T, 2, F) rows
    """
    default = rounds.kind.default_steps
    codes = rounds.spend(dictionary, signal, default)
    if signal.is_meta or isinstance(signal, FakeTensor):
        return codes
    if torch.jit.is_tracing() or _under_vmap():
        _warn(f"cannot check its result in a trace or under vmap, and took {default} steps")
        return codes
    stages = _in_balance if rounds.prox is not None else _within_bound
    for codes, shortfall in stages(rounds, dictionary, signal):  # noqa: B007
        if not shortfall:
            return codes
    _warn(f"stopped at its cap of {MOST_EFFORT * default} steps, {shortfall}")
    return codes


def _under_vmap() -> bool:
    return any(each.key() == TransformType.Vmap for each in get_interpreter_stack() or ())


def _warn(what: str) -> None:
    warnings.warn(f"sparse_code {what}; steps= sets their number", ConvergenceWarning, stacklevel=4)


def _further_steps(default: int) -> Iterator[int]:
    """Yield 0, and then the steps of each further stage, up to the cap."""
    yield 0
    spent = default
    while steps := min(max(default, spent // 2), MOST_EFFORT * default - spent):
        yield steps
        spent += steps


def _in_balance(
    rounds: Rounds, dictionary: Composite, signal: Tensor
) -> Iterator[tuple[Codes, str]]:
    """Yield the codes of each stage under a user's prox, and what they lack, if anything."""
    for steps in _further_steps(rounds.kind.default_steps):
        codes = rounds.spend(dictionary, signal, steps) if steps else rounds.codes
        with torch.no_grad():
            (following,) = rounds.solver.iterate(signal, rounds.state, 1)
            unbalanced = (following - rounds.state[0]) / rounds.solver.gain()
            # A move that rounding alone could make counts for nothing.
            noise = torch.finfo(signal.dtype).eps * following / rounds.solver.gain()
            pull = dictionary.descent(signal, codes)[0].to(signal.dtype)
            excess = _norm(unbalanced) - _norm(noise) - _SLACK[signal.dtype] * _norm(signal)
            share = float((excess / _norm(pull)).nan_to_num(0).max())
        yield codes, f"{share:.1%} out of balance with its prox" * (share > _LARGEST_IMBALANCE)


def _within_bound(
    rounds: Rounds, dictionary: Composite, signal: Tensor
) -> Iterator[tuple[Codes, str]]:
    """Yield the codes of each stage, and how far from the least cost they may be, if too far."""
    assert isinstance(rounds.lam, Tensor)
    is_admm = issubclass(rounds.kind, Admm)
    precise = Composite(Atoms(dictionary.shared.matrix.to(torch.complex128), torch.float64))
    rows, lam, scale = signal.double(), rounds.lam.double(), rounds.scale.double()
    slack = _SLACK[signal.dtype] * scale.detach().view(-1, 1, 1, 1)
    bound = _Bound(precise, rows, lam)
    raised_lam = lam.maximum(slack / 2)
    referee = Rounds(Adaptive, raised_lam, scale)

    def run_referee(steps: int) -> Tensor:
        start = referee.codes or [rounds.codes[0].double()]
        referee.init, referee.scale = start, scale_for(start, raised_lam)
        (code,) = referee.spend(precise, rows, steps)
        bound.take(referee, rows, slack)
        return code.to(signal.dtype)

    for stage, steps in enumerate(_further_steps(rounds.kind.default_steps)):
        if is_admm and stage > 1:
            codes = [run_referee(steps)]
            rounds.spent += steps
        else:
            codes = rounds.spend(dictionary, signal, steps) if steps else rounds.codes
            bound.take(rounds, signal)
        if not is_admm and bound.excess(codes) > LARGEST_EXCESS:
            with torch.no_grad():
                run_referee(max(Adaptive.default_steps, steps // 4))
        excess = bound.excess(codes)
        yield codes, f"with a cost up to {excess:.1%} over the least" * (excess > LARGEST_EXCESS)


class _Bound:
    """The highest lower bound so far on each frame's least cost. All is in float64."""

    def __init__(self, dictionary: Composite, signal: Tensor, lam: Tensor) -> None:
        self.dictionary = dictionary
        self.signal = signal
        self.lam = lam
        self.least = signal.new_zeros(*signal.shape[:2], 1, 1)

    @torch.no_grad()
    def take(self, rounds: Rounds, signal: Tensor, slack: Tensor | None = None) -> None:
        """Try as θ the best multiple of the residual of a run on this `signal`.

        With `slack`, θ may exceed a smaller λ. The run's codes tell what that adds to the bound.
        """
        (code,) = (iterate,) = rounds.codes
        if issubclass(rounds.kind, Admm):  # Its step is Z ← Z + α (x − C).
            (following,) = rounds.solver.iterate(signal, rounds.state, 1)
            iterate = code + (following - rounds.state[0]) / Admm.relaxation
        residual = self.signal - self.dictionary.synthesise([iterate.double()])
        pull = magnitude(self.dictionary.analyse(residual)[0])
        allowed = self.lam if slack is None else self.lam.maximum(slack)
        along, energy = _inner(residual, self.signal), _inner(residual, residual)
        best = (along / energy.clamp_min(1e-60)).clamp_min(0)
        share = best.minimum((allowed / pull).amin(-1, keepdim=True))
        violation = ((share * pull - self.lam).relu() * magnitude(code)).sum(-1, keepdim=True)
        self.least = self.least.fmax(share * along - share**2 * energy / 2 - 0.999 * violation)

    @torch.no_grad()
    def excess(self, codes: Codes) -> float:
        """Return the most by which any item's cost may exceed its least. NaN gets no closer."""
        cost = self.dictionary.cost(self.signal, [codes[0].double()], self.lam)
        least = self.least.sum((1, 2, 3)) + _ROUNDING * _norm(self.signal) ** 2 / 2
        return float((cost / least - 1).nan_to_num(0, posinf=math.inf).max())


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((-2, -1), keepdim=True)


def _norm(rows: Tensor) -> Tensor:
    norms: Tensor = rows.flatten(1).norm(dim=1)
    return norms
