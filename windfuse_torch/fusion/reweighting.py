"""Reweighted ℓ₁: a λ for each atom n and frame t.

    λₙₜ = λ exp(Σ_f aₙ(f) Σₖ θₖ(f) cueₖ(f, t))

aₙ is the share of the atom's energy in each bin, and θ are a model's weights for the atom's
dictionary. One λ would shrink loud speech as much as it shrinks wind. Here λ rises for the wind
atoms when there is no wind, so they stop absorbing low-frequency speech.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import frequency_band, power
from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.fusion.wiener import VOICE_BAND, WIND_BAND, Reliability
from windfuse_torch.sparse.projection import Projection

_INPUT_CUES = 9  # From the input alone.
_ESTIMATE_CUES = 6  # From the round before: each dictionary's share, over a short and a long time.
# A model's weights: for each of the three dictionaries, each cue, and the knots of `between_knots`.
REWEIGHTING_SHAPE = 3, _INPUT_CUES + _ESTIMATE_CUES, 3
_POWER_FLOOR = 0.003  # A power in a bin, 45 dB under the mean at the coding level.
_BROAD_HERTZ = 281.25
_LONGER_SECONDS = 0.656
_DEAD_SENSOR_CUE = 4  # Brings that cue to the range of the others, which are logarithms.
_LOG_WEIGHT_LIMIT = 6.0  # λ stays within e to this power of the model's own.


class Reweighting:
    """The factors on λ for `Splitting.advance`, as (batch * T, all atoms).

    Args:
        weights: θ, (3, cues, F), for speech, wind and contact noise
        blocks: those three dictionaries
        spectra: complex (batch, 2, F, T), from `statistics.admit`
        reliability: from `sensor_reliability`
    """

    def __init__(
        self,
        weights: Tensor,
        blocks: Sequence[Projection],
        spectra: Tensor,
        reliability: Reliability,
        statistics: BlockStatistics,
    ) -> None:
        self.blocks = blocks
        self.statistics = statistics
        input_weights, self.estimate_weights = weights.tensor_split([_INPUT_CUES], dim=1)
        smoothed = statistics.smooth_time("reweighted powers", power(spectra))
        log_power = (smoothed + _POWER_FLOOR).log()
        log_floor = (reliability.floor + _POWER_FLOOR).log()
        acoustic_snr, contact_snr = (log_power - log_floor).unbind(1)
        bins = spectra.shape[-2]
        cues = (
            *log_floor.unbind(1),
            acoustic_snr,
            contact_snr,
            statistics.smooth_frequency(acoustic_snr, _BROAD_HERTZ),
            log_floor[:, 0, frequency_band(WIND_BAND, bins)].mean(1, keepdim=True),
            contact_snr[:, frequency_band(VOICE_BAND, bins)].mean(1, keepdim=True),
            reliability.coherence.logit(),
            _DEAD_SENSOR_CUE * (1 - reliability.contact),
        )
        stacked = torch.stack(torch.broadcast_tensors(*cues), dim=1)
        self.input_term = _weighted(input_weights, stacked)
        # The channel that each dictionary is compared with: acoustic, acoustic and contact.
        self.channel_log_power = torch.cat([log_power[:, :1], log_power], dim=1)

    def first(self) -> Tensor:
        """Return the factors for the first round."""
        return self._by_atom(self.input_term)

    def after(self, index: int, estimates: Tensor) -> Tensor:
        """Return the factors that follow the round `index` and its spectra, (batch, 3, F, T)."""
        smoothed = self.statistics.smooth_time(f"use {index}", power(estimates))
        shares = (smoothed + _POWER_FLOOR).log() - self.channel_log_power
        longer = self.statistics.smooth_time(f"longer use {index}", shares, _LONGER_SECONDS)
        cues = torch.cat([shares, longer], dim=1)
        return self._by_atom(self.input_term + _weighted(self.estimate_weights, cues))

    def _by_atom(self, by_bin: Tensor) -> Tensor:
        """Average (batch, 3, F, T) logarithms over each atom's bins, and return the factors."""
        pairs = zip(by_bin.mT.unbind(1), self.blocks, strict=True)
        logs = [each[..., : block.band] @ block.energy_shares for each, block in pairs]
        joined = torch.cat(logs, dim=-1).flatten(0, 1)
        return joined.clamp(-_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT).exp()


def _weighted(weights: Tensor, cues: Tensor) -> Tensor:
    """Sum (batch, cues, F, T) cues with (3, cues, F) weights, as (batch, 3, F, T)."""
    return (weights.permute(2, 0, 1) @ cues.transpose(1, 2)).transpose(1, 2)
