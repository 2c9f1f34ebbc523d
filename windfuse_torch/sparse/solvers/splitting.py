"""The solver `split`: Douglas-Rachford splitting of (9), with the spectra as variables.

    minimise  ½ Σⱼ wⱼ ‖Yⱼ − Hⱼ X − Nⱼ‖² + λ‖C‖₁   subject to  X = Dₓ Cₓ,  Nⱼ = Dⱼ Cⱼ

With z for the codes and spectra plus their scaled duals, and the relaxation α, a step is

    x = prox(z),   z ← z + α (project(2 x − z) − x)

The proximal step falls apart into single codes and single bins, and the constraint into one
`Projection` for each dictionary. Nothing that holds H is factorised, so H may change with every
frame.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.sparse.projection import Projection
from windfuse_torch.sparse.steps import split_step

RELAXATION = 1.5
_USUAL_THRESHOLD = 1.0  # λ / ρ, for spectra at the coding levels.
_LOWEST_PENALTY = 1e-4  # For λ = 0.


class State(NamedTuple):
    """The variables of `Splitting`, all complex."""

    codes: Tensor  # z for the codes, (frames, all atoms)
    sparse: Tensor  # x for the codes
    spectra: Tensor  # z for the spectra, (frames, blocks * F)
    moves: Tensor  # x − z for the spectra


class Splitting:
    """Solves for one block of frames in warm-started rounds, between which H may change.

    Args:
        blocks: the speech dictionary, then each channel's noise dictionary
        signal: Y, complex (batch, T, channels, F)
        weights: w, which broadcast to that shape
        lam: λ, with no axes
    """

    def __init__(
        self, blocks: Sequence[Projection], signal: Tensor, weights: Tensor, lam: Tensor
    ) -> None:
        self.blocks = blocks
        self.signal = signal
        self.weights = weights
        self.lam = lam
        batch, frames, _, bins = signal.shape
        self.shape = batch, frames, len(blocks), bins
        self.counts = [block.count for block in blocks]
        # For each block, its occupied bins and then the empty ones above them.
        self.bands = [size for block in blocks for size in (block.band, bins - block.band)]
        self.noise_preconditioner = torch.stack([block.preconditioner for block in blocks[1:]])
        codes = signal.new_zeros(batch * frames, sum(self.counts))
        spectra = signal.new_zeros(batch * frames, sum(self.bands))
        self.state = State(codes, torch.zeros_like(codes), spectra, spectra)
        self._above_bands = [spectra[:, :size] for size in self.bands[1::2]]
        self.penalty_factor = 0.0  # Of the last round.

    def advance(
        self, paths: Tensor, steps: int, penalty_factor: float, l1_weights: Tensor | None = None
    ) -> Tensor:
        """Run one round. Return each block's atoms times its sparse code, (batch, T, blocks, F).

        Args:
            paths: each channel's Hⱼ, (batch, T or 1, channels, F)
            penalty_factor: multiplies the usual penalty ρ
            l1_weights: multiply λ, for each frame and atom: (batch * T, all atoms)
        """
        penalty = (self.lam * (penalty_factor / _USUAL_THRESHOLD)).clamp_min(_LOWEST_PENALTY)
        threshold = self.lam / penalty
        threshold = (threshold if l1_weights is None else threshold * l1_weights).clamp(1e-12, 1e15)
        self._prepare(paths, penalty)
        if self.penalty_factor:
            ratio = self.penalty_factor / penalty_factor  # The duals are held in units of ρ.
            codes, sparse, spectra, moves = self.state
            spectra = spectra.add(moves, alpha=1 - ratio)
            self.state = State(sparse.lerp(codes, ratio), sparse, spectra, moves)
        self.state, estimates = self.iterate(self.state, threshold, steps)
        self.penalty_factor = penalty_factor
        return estimates

    def iterate(self, state: State, threshold: Tensor, steps: int) -> tuple[State, Tensor]:
        """Take `steps`. Return the new state, and the spectra that `advance` returns."""
        codes, sparse, spectra, _ = state
        moves = self._moves(spectra)
        dtype = self.blocks[0].dtype
        reflected = torch.view_as_real(torch.lerp(codes, sparse, 2.0)).to(dtype)
        for _ in range(steps):
            reflected_codes = reflected.split_with_sizes(self.counts, 1)
            reflected_spectra = spectra.add(moves, alpha=2).split_with_sizes(self.bands, 1)[::2]
            projected = map(Projection.nearest, self.blocks, reflected_codes, reflected_spectra)
            changes, nearest_spectra = zip(*projected, strict=True)
            change = torch.cat(changes, 1)
            codes, sparse, reflected = split_step(codes, sparse, change, threshold, RELAXATION)
            spectra = spectra.lerp(self._joined(nearest_spectra).sub_(moves), RELAXATION)
            moves = self._moves(spectra)
        parts = zip(self.blocks, sparse.split_with_sizes(self.counts, 1), strict=True)
        estimates = self._joined([block.synthesise(code) for block, code in parts])
        return State(codes, sparse, spectra, moves), estimates.view(self.shape)

    def _joined(self, spectra: Sequence[Tensor]) -> Tensor:
        """Join each block's (frames, band) spectra as (frames, blocks * F)."""
        return torch.cat([*chain.from_iterable(zip(spectra, self._above_bands, strict=True))], 1)

    def _prepare(self, paths: Tensor, penalty: Tensor) -> None:
        """Find the gains by which a bin's error moves the speech and the noises, in closed form."""
        precision = self.weights / torch.addcmul(penalty, self.weights, self.noise_preconditioner)
        matched = paths.conj() * (precision * self.blocks[0].preconditioner)
        self.paths = paths
        self.to_noise = (precision * self.noise_preconditioner).to(paths.dtype)
        self.to_speech = matched / (1 + (matched * paths).real.sum(-2, keepdim=True))

    def _moves(self, spectra: Tensor) -> Tensor:
        """Return how far the proximal step of the squared error moves each spectrum."""
        speech, noises = spectra.view(self.shape).split_with_sizes([1, len(self.blocks) - 1], 2)
        error = torch.addcmul(self.signal - noises, self.paths, speech, value=-1)
        speech_move = (self.to_speech * error).sum(2, keepdim=True)
        noise_moves = self.to_noise * error.addcmul(self.paths, speech_move, value=-1)
        return torch.cat([speech_move, noise_moves], 2).reshape(spectra.shape)
