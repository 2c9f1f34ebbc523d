"""ADMM's steps for large dictionaries on a CPU, with the threshold compiled on first use.

They are the steps of `Admm`, to rounding. Most codes are zero, so only the other atoms are added
up; the spectrum of the rest of the state follows from the inverse.
"""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.modes import is_constant
from windfuse_torch.native.jit import kernel
from windfuse_torch.sparse.composite import Atoms, Codes, Composite
from windfuse_torch.sparse.operators import runs_kernels
from windfuse_torch.sparse.products import (
    Product,
    fitted,
    real_form,
    times,
    times_conjugate,
    to_rows,
)
from windfuse_torch.sparse.solvers.admm import Adaptive, Admm
from windfuse_torch.sparse.solvers.base import Penalty
from windfuse_torch.sparse.solvers.merging import Merged

FEWEST_CODES = 100_000  # Frames times atoms. With fewer, compiling takes longer than it saves.
_threshold = partial(kernel, "threshold", 6, 1, 6)


def is_worthwhile(spectra: Tensor, blocks: Iterable[Atoms]) -> bool:
    """Whether the compiled steps can serve these (batch, channels, F, T) spectra, and gain."""
    matrices = [block.matrix for block in blocks]
    if runs_kernels(spectra) or not all(
        is_constant(each) and each.dtype == torch.complex64 for each in (spectra, *matrices)
    ):
        return False
    codes = len(spectra) * spectra.shape[-1] * sum(each.shape[1] for each in matrices)
    return codes >= FEWEST_CODES and _threshold() is not None


class _RealRows(Merged):
    """`Merged` with A and Aᴴ applied apart, on real (batch, T, 2, rows), for one η."""

    def __init__(self, dictionary: Composite) -> None:
        super().__init__(dictionary)
        self.roots = [float(channel.weight) ** 0.5 for channel in dictionary.channels]
        self.low_paths = [to_rows(path[:, : self.cut, None]) for path in self.paths.unbind(1)]
        self.direct = [channel.rtf is None for channel in dictionary.channels]

    def mix(self, spectra: list[Tensor]) -> Tensor:
        """Return the rows for each block's spectra, which may end anywhere above its band."""
        speech, *noises = (each.float() for each in spectra)
        speech = fitted(speech, self.bins)
        rows = speech.new_empty(*speech.shape[:-1], sum(self.sizes))
        high, *lows = rows.split(self.sizes, -1)
        torch.mul(speech[..., self.cut : self.bins], self.joint_gain[:, None, None], out=high)
        speech = speech[..., : self.cut]
        for low, noise, root, path, direct in zip(
            lows, noises, self.roots, self.low_paths, self.direct, strict=True
        ):
            if direct:
                torch.mul(speech, root, out=low)
            else:
                low.copy_(times(speech, path))
            low[..., : noise.shape[-1]].add_(noise[..., : self.cut], alpha=root)
        return rows

    def analyse(self, rows: Tensor) -> Codes:
        """Apply Dᴴ. The result has the products' type."""
        shared, *noises = self.dictionary.blocks
        high, *lows = rows.split(self.sizes, -1)
        returned = [
            root * low if direct else times_conjugate(low, path)
            for low, root, path, direct in zip(
                lows, self.roots, self.low_paths, self.direct, strict=True
            )
        ]
        speech = torch.cat(
            [sum(returned[1:], returned[0]), high * self.joint_gain[:, None, None]], -1
        )
        own = zip(noises, self.roots, lows, strict=True)
        return [
            shared.analyse(speech),
            *(noise.analyse(root * low[..., : noise.width]) for noise, root, low in own),
        ]


class CompiledAdmm(Admm):
    """`Admm` on the merged rows, in float32 and with no gradients."""

    def prepare(self, scale: Tensor, penalty: Penalty) -> None:
        self.rows = _RealRows(self.dictionary)
        inverse = self.factorise(self.rows, scale, penalty)
        self.inverse = Product(real_form(self.relaxation * inverse, torch.float32).squeeze(0))
        self.estimates: list[list[Tensor]] = []

    def solve(self, signal: Tensor, state: Codes | None, steps: int) -> Codes:
        """Unlike the other solvers, it writes over `state`."""
        self.cold = state is None
        return super().solve(to_rows(self.rows.target(signal).mT), state, steps)

    def iterate(self, signal: Tensor, state: Codes, steps: int) -> Codes:
        state = [part.contiguous() for part in state]
        state_fit = torch.zeros_like(signal)  # D Z
        code_fit = torch.zeros_like(signal)  # D C
        if not self.cold:
            pairs = zip(self.dictionary.blocks, state, strict=True)
            state_fit = self.rows.mix([block.synthesise(part) for block, part in pairs])
            code_fit = self.rows.mix(self._advance(state, None, self.relaxation))
        for remaining in reversed(range(steps)):
            residual = signal - code_fit
            correction = self.inverse((state_fit - code_fit).add_(residual))
            changes = self.rows.analyse(correction)
            if not remaining:
                break
            state_fit.add_(residual, alpha=self.relaxation).addcmul_(correction, self.rho, value=-1)
            code_fit = self.rows.mix(self._advance(state, changes, self.relaxation))
        self.estimates.append(self._advance(state, changes, 0))
        return state

    def spectra(self, codes: Codes) -> list[Tensor]:
        """Return those that the last step of `solve` made."""
        bins = self.dictionary.shared.bins
        joined = (torch.cat(pieces, dim=1) for pieces in zip(*self.estimates, strict=True))
        return [pad(each, (0, bins - each.shape[-1])) for each in joined]

    def _advance(self, state: Codes, changes: Codes | None, relaxation: float) -> list[Tensor]:
        """Add `changes` to `state`, and relax it; return the spectra of its sparse codes."""
        advance = _threshold()
        results = []
        assert advance is not None
        batch, frames = state[0].shape[:2]
        for index, (block, part) in enumerate(zip(self.dictionary.blocks, state, strict=True)):
            change = changes[index].contiguous() if changes else part.new_empty(0)
            width = block.table.shape[-1]
            results.append(part.new_empty(*part.shape[:-1], width))
            by_atom = (
                each[index].expand(batch, 1, 1, block.count).contiguous()
                for each in (self.preconditioner, self.thresholds)
            )
            arrays = part, change, *by_atom, block.table, results[-1]
            counts = batch, frames, block.count, width, torch.get_num_threads()
            change_bytes = change.element_size() if changes else 0
            advance(*(each.data_ptr() for each in arrays), relaxation, change_bytes, *counts)
        return results


class CompiledAdaptive(CompiledAdmm, Adaptive):
    """`Adaptive` with those steps."""


COMPILED: dict[str, type[Admm]] = {"admm": CompiledAdmm, "adaptive": CompiledAdaptive}


def compiled_solver(name: str, spectra: Tensor, blocks: Iterable[Atoms]) -> type[Admm] | None:
    """Return the compiled twin of the solver `name`, if it has one that is worthwhile here."""
    return COMPILED[name] if name in COMPILED and is_worthwhile(spectra, blocks) else None
