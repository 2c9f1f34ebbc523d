"""The solvers of `sparse_code`, by name."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from windfuse_torch import paper
from windfuse_torch.errors import WindFuseError
from windfuse_torch.sparse.composite import Codes
from windfuse_torch.sparse.products import from_rows, to_rows
from windfuse_torch.sparse.solvers.admm import Adaptive, Admm
from windfuse_torch.sparse.solvers.base import Solver
from windfuse_torch.sparse.solvers.fista import Fista


class Printed(Solver):
    """Hands the problem, as one dense complex dictionary, to Algorithm 2 in `paper`."""

    default_steps = steps_per_round = 1000
    takes_prox = False

    def states(self, signal: Tensor, state: Codes) -> Iterator[Codes]:
        return map(self._as_state, self._printed_steps(signal, state))

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        return self._as_state(next(islice(self._printed_steps(signal, state), steps - 1, None)))

    def _printed_steps(self, signal: Tensor, state: Codes) -> Iterator[Tensor]:
        target = from_rows(self.dictionary.weighted(signal))
        start = from_rows(torch.cat(state, dim=-1))
        lam = self.lam[:, :, 0].mT if isinstance(self.lam, Tensor) and self.lam.ndim else self.lam
        return paper.coding_steps(target, self.dictionary.dense(), start, lam)

    def _as_state(self, code: Tensor) -> Codes:
        return list(to_rows(code).split(self.dictionary.counts, dim=-1))


SOLVERS: dict[str, type[Solver]] = {
    "adaptive": Adaptive,
    "admm": Admm,
    "fista": Fista,
    "paper": Printed,
}


def solver_named(name: str) -> type[Solver]:
    """Return the class of a solver, or refuse its name."""
    if str(name) not in SOLVERS:
        raise WindFuseError(f"solver must be one of {', '.join(SOLVERS)}, got {name!r}")
    return SOLVERS[name]
