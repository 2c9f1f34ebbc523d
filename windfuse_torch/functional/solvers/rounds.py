"""Solving in warm-started rounds, between which the dictionary may change.

ADMM's penalty ρ rises geometrically from round to round; the other solvers have none. A low
penalty finds the right atoms quickly, and a high one then closes the gap between the sparse code
and the fit.
"""

from torch import Tensor

from windfuse_torch.functional.solvers.base import Penalty, Solver
from windfuse_torch.functional.solvers.composite import Codes, Composite, Lambda
from windfuse_torch.functional.solvers.progress import Progress


class Rounds:
    """A run of `count` rounds of one kind of solver.

    Args:
        scale: (batch,), the typical norm of a weighted frame
        init: the codes to start from, or None for zeros
    """

    def __init__(
        self,
        kind: type[Solver],
        lam: Lambda,
        scale: Tensor,
        count: int,
        init: Codes | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.kind = kind
        self.lam = lam
        self.scale = scale
        self.init = init
        self.progress = progress
        first, last = kind.penalty_range
        rise = (last / first) ** (1 / max(1, count - 1))
        factors = [first * rise**index for index in range(count)] if count > 1 else [1.0]
        self.penalty_factors = iter(factors)
        self.previous: tuple[Solver, Codes] | None = None

    def advance(self, dictionary: Composite, signal: Tensor, steps: int) -> tuple[Solver, Codes]:
        """Run the next round on (batch, T, 2, channels * F) rows; return its solver and state."""
        factor = next(self.penalty_factors)
        if self.previous:
            earlier, state = self.previous
            penalty = Penalty(factor, earlier.preconditioner_after(state))
            solver = self.kind(dictionary, self.lam, self.scale, penalty)
            start: Codes | None = solver.take_over(earlier, state)
        else:
            solver = self.kind(dictionary, self.lam, self.scale, Penalty(factor))
            start = self.init and solver.warm_start(signal, self.init)
        if self.progress:
            state = self.progress.solve(solver, signal, start, steps)
        else:
            state = solver.solve(signal, start, steps)
        self.previous = solver, state
        return self.previous


def solve_fixed(
    kind: type[Solver],
    dictionary: Composite,
    lam: Lambda,
    signal: Tensor,
    scale: Tensor,
    steps: int,
    init: Codes | None = None,
    progress: Progress | None = None,
) -> Codes:
    """Spend `steps` on a dictionary that does not change, and return the codes."""
    count = max(1, min(kind.most_rounds, steps // kind.steps_per_round))
    rounds = Rounds(kind, lam, scale, count, init, progress)
    for index in range(count):
        solver, state = rounds.advance(dictionary, signal, (steps + index) // count)
    return solver.codes(state)
