"""Solving in warm-started rounds, between which the dictionary may change."""

from torch import Tensor

from windfuse_torch.functional.solvers.base import Penalty, Solver
from windfuse_torch.functional.solvers.composite import Codes, Composite


class Rounds:
    """ADMM's penalty rises from round to round; the other solvers have none.

    A low penalty finds the right atoms quickly, and a high one then closes the gap between the
    sparse code and the fit.
    """

    def __init__(self, kind: type[Solver], lam: float, scale: Tensor, count: int) -> None:
        self.kind, self.lam, self.scale = kind, lam, scale
        first, last = kind.penalty_range
        rise = (last / first) ** (1 / max(1, count - 1))
        penalties = [first * rise**index for index in range(count)] if count > 1 else [1.0]
        self.penalties = iter(penalties)
        self.previous: tuple[Solver, Codes] | None = None

    def advance(self, dictionary: Composite, signal: Tensor, steps: int) -> tuple[Solver, Codes]:
        """Return this round's solver and its state."""
        last = self.previous
        penalty = Penalty(next(self.penalties), last and last[0].preconditioner_after(last[1]))
        solver = self.kind(dictionary, self.lam, self.scale, penalty)
        start = solver.take_over(*self.previous) if self.previous else None
        self.previous = solver, solver.solve(signal, start, steps)
        return self.previous


def solve_fixed(
    kind: type[Solver], dictionary: Composite, lam: float, signal: Tensor, scale: Tensor, steps: int
) -> Codes:
    """Spend `steps` on a dictionary that does not change."""
    count = max(1, min(kind.most_rounds, steps // kind.steps_per_round))
    rounds = Rounds(kind, lam, scale, count)
    for index in range(count):
        solver, state = rounds.advance(dictionary, signal, (steps + index) // count)
    return solver.codes(state)
