"""ADMM's steps for large dictionaries on a CPU, with the threshold compiled on first use.

They are the steps of `Admm`, to rounding. Most codes are zero, so only the other atoms are added
up; the spectrum of the rest of the state follows from the inverse.
"""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.functional.modes import is_constant
from windfuse_torch.functional.products import Product, real_form
from windfuse_torch.functional.solvers.composite import Atoms, Codes, Composite
from windfuse_torch.functional.solvers.iterations import USUAL_PENALTY, Adaptive, Admm, Penalty
from windfuse_torch.functional.solvers.merging import Merged
from windfuse_torch.native.loading import kernel

FEWEST_CODES = 100_000  # Frames times atoms. With fewer, compiling takes longer than it saves.
_threshold = partial(kernel, "threshold", 6, 1, 6)


def is_worthwhile(spectra: Tensor, blocks: Iterable[Atoms]) -> bool:
    matrices = [block.matrix for block in blocks]
    if not all(
        is_constant(each) and each.dtype == torch.complex64 for each in (spectra, *matrices)
    ):
        return False
    codes = len(spectra) * spectra.shape[-1] * sum(each.shape[1] for each in matrices)
    return codes >= FEWEST_CODES and _threshold() is not None


class CompiledAdmm(Admm):
    def __init__(
        self, dictionary: Composite, lam: float, scale: Tensor, penalty: Penalty = USUAL_PENALTY
    ) -> None:
        self.dictionary, self.lam, self.merged = dictionary, lam, Merged(dictionary)
        inverse = self.factorise(self.merged.gram(penalty.freedom), scale, penalty)
        self.inverse = Product(real_form(self.relaxation * inverse, torch.float32).squeeze(0))
        self.made: list[list[Tensor]] = []

    def solve(self, signal: Tensor, state: Codes | None, steps: int) -> Codes:
        """Unlike the other solvers, it writes over `state`."""
        self.cold = state is None
        return super().solve(self.merged.target(signal), state, steps)

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        state, rho = [part.contiguous() for part in state], self.rho[:, None, None, None]
        fit, heard = torch.zeros_like(signal), torch.zeros_like(signal)  # D times state and code.
        if not self.cold:
            pairs = zip(self.dictionary.blocks, state, strict=True)
            fit = self.merged.mix([block.synthesise(part) for block, part in pairs])
            heard = self.merged.mix(self._advance(state, None, self.relaxation))
        for remaining in reversed(range(steps)):
            missed = signal - heard
            pull = self.inverse((fit - heard).add_(missed))
            changes = self.merged.analyse(pull)
            if not remaining:
                break
            fit.add_(missed, alpha=self.relaxation).addcmul_(pull, rho, value=-1)
            heard = self.merged.mix(self._advance(state, changes, self.relaxation))
        self.made.append(self._advance(state, changes, 0))
        return state

    def spectra(self, state: Codes) -> list[Tensor]:
        """Return those that the last step of `solve` made."""
        bins = self.dictionary.shared.bins
        joined = (torch.cat(pieces, dim=1) for pieces in zip(*self.made, strict=True))
        return [pad(each, (0, bins - each.shape[-1])) for each in joined]

    def _advance(self, state: Codes, changes: Codes | None, relaxation: float) -> list[Tensor]:
        """Add `changes` to `state`, and relax it; return the spectra of its sparse codes."""
        advance, results = _threshold(), []
        assert advance is not None
        batch, frames = state[0].shape[:2]
        for index, (block, part) in enumerate(zip(self.dictionary.blocks, state, strict=True)):
            change = changes[index].contiguous() if changes else part.new_empty(0)
            width = block.table.shape[-1]
            results.append(part.new_empty(*part.shape[:-1], width))
            by_atom = (
                each[index].expand(batch, 1, 1, -1).contiguous()
                for each in (self.freedom, self.thresholds)
            )
            arrays = part, change, *by_atom, block.table, results[-1]
            counts = batch, frames, block.count, width, torch.get_num_threads()
            change_bytes = change.element_size() if changes else 0
            advance(*(each.data_ptr() for each in arrays), relaxation, change_bytes, *counts)
        return results


class CompiledAdaptive(CompiledAdmm, Adaptive):
    pass


COMPILED: dict[str, type[Admm]] = {"admm": CompiledAdmm, "adaptive": CompiledAdaptive}
