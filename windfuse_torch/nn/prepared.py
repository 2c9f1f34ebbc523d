"""Dictionaries in the form that the solvers take, kept between calls while they are constant."""

import torch
from torch import Tensor

from windfuse_torch.functional.modes import is_constant, on_host
from windfuse_torch.functional.solvers.composite import Atoms


class PreparedAtoms:
    """A cache of `Atoms` by name. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Tensor, Atoms]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return PreparedAtoms, ()

    def get(self, name: str, pairs: Tensor, dtype: torch.dtype) -> Atoms:
        """Return the atoms for real (F, N, 2) `pairs`, with products in `dtype`."""
        if not is_constant(pairs):
            return _prepare(pairs, dtype)
        # Only the values can tell: a write through `.data` leaves no other trace.
        source, atoms = self._kept.get(name, (pairs, None))
        same = source.dtype == pairs.dtype and torch.equal(source, pairs)
        if atoms is None or atoms.dtype != dtype or not same:
            # A later call may take gradients, and could not use tensors made in inference mode.
            with torch.inference_mode(False), torch.no_grad():
                source = pairs.detach().clone()
                atoms = _prepare(source, dtype)
                _ = atoms.gram
            self._kept[name] = source, atoms
        return atoms


def _prepare(pairs: Tensor, dtype: torch.dtype) -> Atoms:
    """Return a complex copy. Empty bins at the top take no gradient, so a bandwidth stays."""
    occupied = pairs.detach().flatten(1).any(1).flip(0).cumsum(0).flip(0) > 0
    matrix = torch.complex(*(pairs * occupied[:, None, None]).unbind(-1))
    return Atoms(matrix, dtype, int(occupied.sum()) if on_host(pairs) else None)
