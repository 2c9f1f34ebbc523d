"""The steps of `Splitting` for a single frame on a CPU, in C."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from windfuse_torch.modes import is_constant
from windfuse_torch.native.jit import kernel
from windfuse_torch.sparse.operators import runs_kernels
from windfuse_torch.sparse.projection import Projection
from windfuse_torch.sparse.solvers.splitting import RELAXATION, Splitting, State

_split = partial(kernel, "split", 8, 1, 3)
_MOST_ATOMS = 10_000  # The kernel keeps a code on the stack.


class _Block(ctypes.Structure):
    """`Block` of split.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("synthesise", "correct", "spans")),
        *((name, ctypes.c_int) for name in ("count", "band")),
    )


def _spans(block: Projection) -> Tensor:
    """Return for each atom a run of bins, in whole vectors, outside which it is zero."""
    occupied = (block.synthesise.transposed != 0).int()
    first, last = occupied.argmax(1), block.band - occupied.flip(1).argmax(1)
    last = (last + (first - last) % 8).clamp_max(block.band)
    return torch.stack([first, last], dim=1).int()


def is_one_frame(spectra: Tensor) -> bool:
    """Whether (batch, channels, F, T) spectra are a single frame that the kernel can take."""
    one = spectra.shape[0] == spectra.shape[-1] == 1
    plain = spectra.dtype == torch.complex64 and is_constant(spectra)
    return one and plain and not runs_kernels(spectra)


class _Dictionaries:
    """The kernel's view of them. It keeps alive what its pointers lead to."""

    def __init__(self, blocks: Sequence[Projection]) -> None:
        self.blocks = blocks
        self.arrays = [
            (block.synthesise.transposed, block.correct.transposed, _spans(block))
            for block in blocks
        ]
        rows = (
            _Block(*(each.data_ptr() for each in arrays), block.count, block.band)
            for block, arrays in zip(blocks, self.arrays, strict=True)
        )
        self.table = (_Block * len(blocks))(*rows)

    def __reduce__(self) -> tuple[type, tuple[Sequence[Projection]]]:
        """A copy points to its own atoms."""
        return _Dictionaries, (self.blocks,)


class _CompiledSplitting(Splitting):
    """`Splitting` with its steps in the kernel."""

    def __init__(self, dictionaries: _Dictionaries, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.table = dictionaries.table

    def iterate(self, state: State, threshold: Tensor, steps: int) -> tuple[State, Tensor]:
        split = _split()
        assert split is not None
        parts = self.signal, self.paths, self.to_speech, self.to_noise.expand_as(self.signal)
        terms = torch.cat(parts).contiguous()
        moves = torch.empty_like(state.spectra)
        estimates = state.spectra.new_empty(self.shape)
        thresholds = threshold.expand(state.codes.shape).contiguous()
        arrays = (each.data_ptr() for each in (terms, thresholds, *state[:3], moves, estimates))
        sizes = len(self.blocks) - 1, self.shape[-1], steps
        split(self.table, *arrays, RELAXATION, *sizes)
        return state._replace(moves=moves), estimates


def solver_for_one_frame(blocks: Sequence[Projection]) -> Callable[..., Splitting]:
    """Return `Splitting`, compiled for these dictionaries if it can be."""
    fitting = all(
        is_constant(block.correct.transposed) and block.correct.few and block.count <= _MOST_ATOMS
        for block in blocks
    )
    return partial(_CompiledSplitting, _Dictionaries(blocks)) if fitting and _split() else Splitting
