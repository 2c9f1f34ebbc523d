"""Following a solver step by step: its costs, and when to stop."""

import torch
from torch import Tensor

from windfuse_torch.sparse.composite import Codes
from windfuse_torch.sparse.solvers.base import Solver


class Progress:
    """Runs a solver one step at a time.

    Args:
        tolerance: a round ends once, in every item of the batch, a step has changed the solver's
            state by no more than this share of its norm
        keep_costs: whether `costs` gains each step's ½‖S − DC‖² + λ‖C‖₁, (batch,)
    """

    def __init__(self, tolerance: float | None, keep_costs: bool) -> None:
        self.tolerance = tolerance
        self.keep_costs = keep_costs
        self.costs: list[Tensor] = []

    def solve(self, solver: Solver, signal: Tensor, state: Codes | None, steps: int) -> Codes:
        """Stand in for `solver.solve`."""
        state = state or solver.dictionary.zeros(signal)
        states = solver.states(signal, state)
        for _ in range(steps):
            previous, state = state, next(states)
            with torch.no_grad():
                if self.keep_costs:
                    cost = solver.dictionary.cost(signal, solver.codes(state), solver.lam)
                    self.costs.append(cost.detach())
                if self._has_settled(previous, state):
                    break
        return state

    def _has_settled(self, previous: Codes, state: Codes) -> bool:
        if self.tolerance is None:
            return False
        change = _norm(list(map(torch.sub, state, previous)))
        return bool((change <= self.tolerance * _norm(state)).all())


def _norm(codes: Codes) -> Tensor:
    return torch.stack([code.square().sum((1, 2, 3)) for code in codes]).sum(0).sqrt()
