"""Solving in warm-started rounds, between which the dictionary may change.

ADMM's penalty ρ rises geometrically from round to round; the other solvers have none. A low
penalty finds the right atoms quickly, and a high one then closes the gap between the sparse code
and the fit.
"""

from torch import Tensor

from windfuse_torch.sparse.composite import Codes, Composite, Lambda
from windfuse_torch.sparse.solvers.base import Penalty, Prox, Solver
from windfuse_torch.sparse.solvers.monitoring import Progress

Round = tuple[int, float]  # Its steps, and its `Penalty.factor`.


def rising(kind: type[Solver], steps: list[int]) -> list[Round]:
    """Return rounds of these many steps."""
    if len(steps) == 1:
        return [(steps[0], 1.0)]
    first, last = kind.penalty_range
    rise = (last / first) ** (1 / (len(steps) - 1))
    return [(count, first * rise**index) for index, count in enumerate(steps)]


def spread(kind: type[Solver], steps: int) -> list[Round]:
    """Return the rounds that spend `steps` best on a dictionary that does not change."""
    count = max(1, min(kind.most_rounds, steps // kind.steps_per_round))
    return rising(kind, [(steps + index) // count for index in range(count)])


class Rounds:
    """A run of one kind of solver, each round of which goes on from the last.

    Args:
        scale: (batch,), the typical norm of a weighted frame
        init: the codes to start from, or None for zeros

    Attributes:
        solver, state, codes: those of the last round
        spent: the steps of all rounds
    """

    solver: Solver
    state: Codes

    def __init__(
        self,
        kind: type[Solver],
        lam: Lambda,
        scale: Tensor,
        init: Codes | None = None,
        progress: Progress | None = None,
        prox: Prox | None = None,
    ) -> None:
        self.kind = kind
        self.lam = lam
        self.scale = scale
        self.init = init
        self.progress = progress
        self.prox = prox
        self.codes: Codes = []
        self.spent = 0

    def advance(self, dictionary: Composite, signal: Tensor, steps: int, factor: float) -> Codes:
        """Run the next round on (batch, T, 2, channels * F) rows, and return its codes."""
        preconditioner = self.solver.preconditioner_after(self.codes) if self.codes else None
        penalty = Penalty(factor, preconditioner)
        solver = self.kind(dictionary, self.lam, self.scale, penalty, self.prox)
        if self.codes:
            start: Codes | None = solver.take_over(self.solver, self.state, self.codes)
        else:
            start = self.init and solver.warm_start(signal, self.init)
        if self.progress:
            self.state = self.progress.solve(solver, signal, start, steps)
        else:
            self.state = solver.solve(signal, start, steps)
        self.spent += steps
        self.solver = solver
        self.codes = solver.codes(self.state)
        return self.codes

    def spend(self, dictionary: Composite, signal: Tensor, steps: int) -> Codes:
        """Spend `steps` on a dictionary that does not change, and return the codes."""
        for each in spread(self.kind, steps):
            self.advance(dictionary, signal, *each)
        return self.codes
