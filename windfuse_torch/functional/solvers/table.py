"""The solvers of `sparse_code`, by name."""

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional import paper
from windfuse_torch.functional.products import from_rows, to_rows
from windfuse_torch.functional.solvers.admm import Adaptive, Admm
from windfuse_torch.functional.solvers.base import Solver
from windfuse_torch.functional.solvers.composite import Codes
from windfuse_torch.functional.solvers.fista import Fista


class Printed(Solver):
    """Hands the problem, as one dense complex dictionary, to Algorithm 2 in `paper`."""

    default_steps = steps_per_round = 1000

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        target = from_rows(signal * self.dictionary.weights.sqrt())
        start = from_rows(torch.cat(state, dim=-1))
        code = paper.sparse_coding(target, self.dictionary.dense(), start, self.lam, steps)
        return list(to_rows(code).split([part.shape[-1] for part in state], dim=-1))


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
