"""A λ for each atom and frame, as in reweighted ℓ₁.

One λ must shrink loud speech as much as it shrinks wind, and leaves the wind's atoms as cheap in
calm as in a gale. Here the log of an atom's λ is a weighted sum of cues in the atom's bins.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from windfuse_torch.functional.solvers.projection import Projection
from windfuse_torch.functional.spectral import power
from windfuse_torch.functional.statistics import BlockStatistics
from windfuse_torch.functional.wiener import VOICE_BINS, WIND_BINS, Reliability

_HEARD_CUES = 9
# A model's weights: for each of the three dictionaries, each cue, and the knots of `between_knots`.
REWEIGHTING_SHAPE = 3, _HEARD_CUES + 6, 3
_FAINT = 0.003  # A power in a bin, 45 dB under the mean at the coding level.
_BROAD_BINS, _LONGER_FRAMES = 8, 40
_WIDEST = 6.0  # λ stays within e to this power of the model's own.


class Reweighting:
    """Gives the factors on λ for `Splitting.advance`, as (batch * T, all atoms).

    Args:
        weights: (3, cues, F), for speech, wind and contact noise
        spectra: complex (batch, 2, F, T), from `statistics.admit`
    """

    def __init__(
        self,
        weights: Tensor,
        blocks: Sequence[Projection],
        spectra: Tensor,
        trust: Reliability,
        statistics: BlockStatistics,
    ) -> None:
        self.blocks, self.statistics = blocks, statistics
        heard_weights, self.use_weights = weights.tensor_split([_HEARD_CUES], dim=1)
        lately = (statistics.smooth("priced powers", power(spectra)) + _FAINT).log()
        floor = (trust.floor + _FAINT).log()
        gust, voice = (lately - floor).unbind(1)
        cues = (
            *floor.unbind(1),
            gust,
            voice,
            statistics.across_bins(gust, _BROAD_BINS),
            floor[:, 0, WIND_BINS].mean(1, keepdim=True),
            voice[:, VOICE_BINS].mean(1, keepdim=True),
            trust.coherence.logit(),
            4 * (1 - trust.contact),
        )
        self.heard = _weighted(heard_weights, torch.stack(torch.broadcast_tensors(*cues), dim=1))
        self.wholes = torch.cat([lately[:, :1], lately], dim=1)  # Each dictionary's channel.

    def first(self) -> Tensor:
        return self._by_atom(self.heard)

    def after(self, index: int, made: Tensor) -> Tensor:
        """Also heed each dictionary's share of the sound in the round `index`, (batch, 3, F, T)."""
        used = (self.statistics.smooth(f"use {index}", power(made)) + _FAINT).log()
        shares = used - self.wholes
        longer = self.statistics.smooth(f"longer use {index}", shares, _LONGER_FRAMES)
        cues = torch.cat([shares, longer], dim=1)
        return self._by_atom(self.heard + _weighted(self.use_weights, cues))

    def _by_atom(self, by_bin: Tensor) -> Tensor:
        pairs = zip(by_bin.mT.unbind(1), self.blocks, strict=True)
        logs = torch.cat([each[..., : block.band] @ block.shares for each, block in pairs], dim=-1)
        return logs.flatten(0, 1).clamp(-_WIDEST, _WIDEST).exp()


def _weighted(weights: Tensor, cues: Tensor) -> Tensor:
    """Map (batch, cues, F, T) to (batch, 3, F, T)."""
    return (weights.permute(2, 0, 1) @ cues.transpose(1, 2)).transpose(1, 2)
