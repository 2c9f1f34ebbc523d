"""Algorithm 3 on the solver `split`, with each sum taken over a `BlockStatistics`.

Over a block that is the paper's alternation. Over the past it is live: each update of H is a
recursion, and each frame is coded with the H of its own moment.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.dsp.statistics import BlockStatistics
from windfuse_torch.fusion.alternation import Estimate, components
from windfuse_torch.fusion.reweighting import Reweighting
from windfuse_torch.fusion.rtf import Covariance, covariance_whitening, rtf_by_frame, voice_band
from windfuse_torch.fusion.wiener import Reliability, sensor_reliability, wiener_filter
from windfuse_torch.sparse.projection import Projection
from windfuse_torch.sparse.solvers.splitting import Splitting

# Factors on the solver's penalty ρ, which rises geometrically from round to round.
_FIRST_PENALTY = 0.5
_LAST_PENALTY = 2.0
_POOLED_HERTZ = 93.75  # Neighbouring bins make up for the few frames after a start.
_DETECTOR_SLOPE = 4  # Of the soft voice detector, per unit of log power over the mean.


class Recipe(NamedTuple):
    """A dictionary model and its settings as tensors, so that all of it can be trained."""

    blocks: Sequence[Projection]  # The speech dictionary, then the noise of each of `channels`.
    channels: tuple[int, ...]
    levels: Tensor  # (2,)
    lam: Tensor
    weights: Tensor  # (channels, 1), or (batch, 1, channels, F)
    steps: int
    rtf_updates: int
    reweighting: Tensor | None = None  # The weights of `Reweighting`; None keeps λ fixed.
    solver: Callable[..., Splitting] = Splitting
    l1_weights: Tensor | None = None  # Fixed factors on λ, (batch * T, all atoms).


def first_rtf(spectra: Tensor, statistics: BlockStatistics) -> Tensor:
    """Return the covariance-whitening H, (batch, F, T or 1), with a soft voice detector."""
    powers = power(spectra)
    cross = spectra[:, 1] * spectra[:, 0].conj()
    # The sums are kept free of the ratio of the gains, which moves.
    ratio = statistics.gain_ratio
    units = torch.stack([torch.ones_like(ratio), ratio * ratio, ratio, ratio], dim=1)
    moments = torch.stack([*powers.unbind(1), cross.real, cross.imag], dim=1) / units

    voice_power = powers[:, 1, voice_band(spectra.shape[-2])].sum(1, keepdim=True)
    logs = ((voice_power + 1e-3) / units[:, 1]).log()
    weighted_logs = torch.cat([logs * statistics.present, statistics.present], dim=1)
    log_sum, frames = statistics.total("voice level", weighted_logs).split(1, dim=1)
    excess = logs - log_sum / (frames + 1e-12)
    speech_or_pause = (_DETECTOR_SLOPE * torch.stack([excess, -excess], dim=1)).sigmoid()

    sums = statistics.total("covariances", speech_or_pause[:, :, None] * moments[:, None])
    sums = statistics.smooth_frequency(sums, _POOLED_HERTZ) * units[:, None]
    noisy, noise = (
        Covariance(acoustic, contact, torch.complex(real, imaginary))
        for acoustic, contact, real, imaginary in (each.unbind(1) for each in sums.unbind(1))
    )
    return covariance_whitening(noisy, noise)


def code(
    spectra: Tensor,
    statistics: BlockStatistics,
    recipe: Recipe,
    weights: Tensor,
    reliability: Reliability | None = None,
    rtf: Tensor | None = None,
) -> Estimate:
    """Alternate coding and updates of H, which comes back as (batch, F, T or 1).

    Args:
        spectra: complex (batch, 2, F, T), from `statistics.admit`
        weights: of the channels; they broadcast to (batch, T, channels, F)
        reliability: from `sensor_reliability`, if that has run
        rtf: the first H, (batch, F, 1), if it is given
    """
    used = slice(recipe.channels[0], recipe.channels[-1] + 1)
    signal = spectra[:, used].permute(0, 3, 1, 2)
    solver = recipe.solver(recipe.blocks, signal, weights, recipe.lam)
    rtf = first_rtf(spectra, statistics) if rtf is None else rtf
    rounds = max(1, recipe.rtf_updates)
    rise = (_LAST_PENALTY / _FIRST_PENALTY) ** (1 / max(1, rounds - 1))
    reweighting = lam_factors = None
    if recipe.reweighting is not None:
        reliability = reliability or sensor_reliability(spectra, statistics)
        reweighting = Reweighting(
            recipe.reweighting, recipe.blocks, spectra, reliability, statistics
        )
        lam_factors = reweighting.first()
    for index in range(rounds):
        paths = torch.stack([torch.ones_like(rtf.mT), rtf.mT], dim=-2)[:, :, used]
        penalty = _LAST_PENALTY / rise ** (rounds - 1 - index)
        factors = lam_factors
        if recipe.l1_weights is not None:
            factors = recipe.l1_weights if factors is None else factors * recipe.l1_weights
        blocks = solver.advance(paths, recipe.steps, penalty, factors).permute(0, 2, 3, 1)
        sources = blocks.unbind(1)
        if reweighting and index < rounds - 1:
            lam_factors = reweighting.after(index, blocks)
        if 1 in recipe.channels and recipe.rtf_updates:
            contact_speech = (spectra[:, 1] - sources[-1]) / statistics.gain_ratio
            total = partial(statistics.total, f"update {index}")
            rtf = rtf_by_frame(contact_speech, sources[0], total) * statistics.gain_ratio
    return components(sources, recipe.channels, rtf)


def code_and_filter(
    spectra: Tensor,
    statistics: BlockStatistics,
    recipe: Recipe,
    reliability: Reliability,
    cues: SimpleNamespace,
) -> tuple[Estimate, Tensor]:
    """Return the dictionaries' estimate and the Wiener filter's speech.

    As the sensor reliability falls, so does its weight, and the microphone is coded alone.
    """
    alone = torch.arange(1, -1, -1, dtype=recipe.lam.dtype, device=spectra.device)[:, None]
    weights = torch.lerp(alone, recipe.weights, reliability.contact.mT[..., None])
    coded = code(spectra, statistics, recipe, weights, reliability)
    level = recipe.levels[0]
    speech = wiener_filter(spectra, coded.speech, coded.rtf, reliability, statistics, level, cues)
    return coded, speech
