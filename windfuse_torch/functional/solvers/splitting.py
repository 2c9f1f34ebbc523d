"""A solver of (9) that never factorises, so that H may change with every frame.

It minimises  ½ Σⱼ wⱼ ‖Yⱼ − Hⱼ X − Nⱼ‖² + λ‖C‖₁  subject to  X = Dₓ Cₓ and Nⱼ = Dⱼ Cⱼ,  by
Douglas-Rachford splitting, with the spectra as variables beside the codes. The cost then falls
apart into single codes and single bins, and the constraint into one `Projection` per dictionary.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.functional.solvers.projection import Projection
from windfuse_torch.functional.spectral import power

_THRESHOLD = 1.0  # λ over the penalty, for spectra at the coding levels.
RELAXATION = 1.5


class State(NamedTuple):
    codes: Tensor  # (frames, all atoms): each sparse code plus its dual
    sparse: Tensor
    spectra: Tensor  # (frames, blocks * F): the same for each spectrum
    moves: Tensor  # From there to the spectra themselves.


class Splitting:
    """Solves for one block of frames in warm-started rounds, between which H may change.

    Args:
        blocks: the speech dictionary, then each channel's noise dictionary
        signal: Y, complex (batch, T, channels, F)
        weights: w, which broadcast to that shape
    """

    def __init__(
        self, blocks: Sequence[Projection], signal: Tensor, weights: Tensor, lam: Tensor
    ) -> None:
        self.blocks, self.signal, self.weights, self.lam = blocks, signal, weights, lam
        batch, frames, _, bins = signal.shape
        self.shape = batch, frames, len(blocks), bins
        self.counts = [block.count for block in blocks]
        self.bands = [size for block in blocks for size in (block.band, bins - block.band)]
        self.noise_softness = torch.stack([block.softness for block in blocks[1:]])
        codes = [signal.new_zeros(batch * frames, sum(self.counts)) for _ in range(2)]
        spectra = signal.new_zeros(batch * frames, sum(self.bands))
        self.state, self.firmness = State(codes[0], codes[1], spectra, spectra), 0.0

    def advance(
        self, paths: Tensor, steps: int, firmness: float, prices: Tensor | None = None
    ) -> Tensor:
        """Return each block's atoms times its sparse code, (batch, T, blocks, F).

        Args:
            paths: each channel's Hⱼ, (batch, T or 1, channels, F)
            firmness: multiplies the penalty
            prices: multiply λ, for each frame and atom: (batch * T, all atoms)
        """
        penalty = (self.lam * (firmness / _THRESHOLD)).clamp_min(1e-4)
        threshold = (self.lam / penalty).clamp_min(1e-12)
        threshold = threshold if prices is None else threshold * prices
        self._prepare(paths, penalty)
        if self.firmness:
            ratio = self.firmness / firmness  # The duals are held in units of the penalty.
            codes, sparse, spectra, moves = self.state
            spectra = spectra.add(moves, alpha=1 - ratio)
            self.state = State(sparse.lerp(codes, ratio), sparse, spectra, moves)
        self.state, made = self.iterate(self.state, threshold, steps)
        self.firmness = firmness
        return made

    def iterate(self, state: State, threshold: Tensor, steps: int) -> tuple[State, Tensor]:
        codes, sparse, spectra, _ = state
        moves = self._moves(spectra)
        for _ in range(steps):
            reflected = zip(
                self.blocks,
                torch.lerp(codes, sparse, 2.0).split_with_sizes(self.counts, 1),
                spectra.add(moves, alpha=2).split_with_sizes(self.bands, 1)[::2],
                strict=True,
            )
            nearest, made = zip(*(block.nearest(c, s) for block, c, s in reflected), strict=True)
            codes = codes.add(torch.cat(nearest, 1).sub_(sparse), alpha=RELAXATION)
            spectra = spectra.lerp(self._joined(made).sub_(moves), RELAXATION)
            sparse, moves = _shrink(codes, threshold), self._moves(spectra)
        parts = zip(self.blocks, sparse.split_with_sizes(self.counts, 1), strict=True)
        result = self._joined([block.synthesise(code) for block, code in parts])
        return State(codes, sparse, spectra, moves), result.view(self.shape)

    def _joined(self, spectra: Sequence[Tensor]) -> Tensor:
        return torch.cat([*chain.from_iterable(zip(spectra, self._above_bands, strict=True))], 1)

    @cached_property
    def _above_bands(self) -> list[Tensor]:
        return [self.signal.new_zeros(len(self.state.codes), size) for size in self.bands[1::2]]

    def _prepare(self, paths: Tensor, penalty: Tensor) -> None:
        pull = self.weights / torch.addcmul(penalty, self.weights, self.noise_softness)
        returned = paths.conj() * (pull * self.blocks[0].softness)
        self.paths, self.to_noise = paths, (pull * self.noise_softness).to(paths.dtype)
        self.to_speech = returned / (1 + (returned * paths).real.sum(-2, keepdim=True))

    def _moves(self, spectra: Tensor) -> Tensor:
        """Return how far the proximal step of the squared error moves each spectrum."""
        speech, noises = spectra.view(self.shape).split_with_sizes([1, len(self.blocks) - 1], 2)
        error = torch.addcmul(self.signal - noises, self.paths, speech, value=-1)
        move = (self.to_speech * error).sum(2, keepdim=True)
        rest = self.to_noise * error.addcmul(self.paths, move, value=-1)
        return torch.cat([move, rest], 2).reshape(spectra.shape)


def _shrink(codes: Tensor, threshold: Tensor) -> Tensor:
    share = threshold * power(codes).clamp_min(threshold * threshold).rsqrt()
    return codes.addcmul(codes, share, value=-1)
