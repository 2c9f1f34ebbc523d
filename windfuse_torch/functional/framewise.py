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

from windfuse_torch.functional.fusion import Estimate, components
from windfuse_torch.functional.rtf import Covariance, rtf_by_frame, voice_band, whitened
from windfuse_torch.functional.solvers.projection import Projection
from windfuse_torch.functional.solvers.reweighting import Reweighting
from windfuse_torch.functional.solvers.splitting import Splitting
from windfuse_torch.functional.spectral import BINS, power
from windfuse_torch.functional.statistics import BlockStatistics
from windfuse_torch.functional.wiener import Reliability, assess, wiener_filter

_FIRST_FIRMNESS, _LAST_FIRMNESS = 0.5, 2.0
_POOLED_BINS = 2  # On each side. They make up for the few frames after a start.


class Recipe(NamedTuple):
    """A model as tensors, so that all of it can be trained."""

    blocks: Sequence[Projection]  # The speech dictionary, then the noise of each of `channels`.
    channels: tuple[int, ...]
    levels: Tensor  # (2,)
    lam: Tensor
    weights: Tensor  # (channels, 1)
    steps: int
    rtf_updates: int
    pricing: Tensor | None = None  # The weights of `Reweighting`; None keeps λ fixed.
    solver: Callable[..., Splitting] = Splitting


def first_rtf(spectra: Tensor, statistics: BlockStatistics) -> Tensor:
    """Return the covariance-whitening H, (batch, F, T or 1), with a soft voice detector."""
    powers, cross = power(spectra), spectra[:, 1] * spectra[:, 0].conj()
    # The sums are kept free of the ratio of the gains, which moves.
    tilt = statistics.tilt
    units = torch.stack([torch.ones_like(tilt), tilt * tilt, tilt, tilt], dim=1)
    moments = torch.stack([*powers.unbind(1), cross.real, cross.imag], dim=1) / units
    logs = ((powers[:, 1, voice_band(BINS)].sum(1, keepdim=True) + 1e-3) / units[:, 1]).log()
    usual = statistics.total(
        "usual", torch.cat([logs * statistics.present, statistics.present], dim=1)
    )
    excess = logs - usual[:, :1] / (usual[:, 1:] + 1e-12)
    shares = (4 * torch.stack([excess, -excess], dim=1)).sigmoid()[:, :, None]
    sums = statistics.total("covariances", shares * moments[:, None])
    sums = statistics.across_bins(sums, _POOLED_BINS) * units[:, None]
    noisy, noise = (
        Covariance(first, second, torch.complex(real, imaginary))
        for first, second, real, imaginary in (each.unbind(1) for each in sums.unbind(1))
    )
    return whitened(noisy, noise)


def code(
    spectra: Tensor,
    statistics: BlockStatistics,
    recipe: Recipe,
    weights: Tensor,
    trust: Reliability | None = None,
) -> Estimate:
    """Alternate coding and updates of H, which comes back as (batch, F, T or 1).

    Args:
        spectra: complex (batch, 2, F, T), from `statistics.admit`
        weights: of the channels; they broadcast to (batch, T, channels, 1)
        trust: from `assess`, if that has run
    """
    used = slice(recipe.channels[0], recipe.channels[-1] + 1)
    signal = spectra[:, used].permute(0, 3, 1, 2)
    solver = recipe.solver(recipe.blocks, signal, weights, recipe.lam)
    rtf, rounds = first_rtf(spectra, statistics), recipe.rtf_updates
    rise = (_LAST_FIRMNESS / _FIRST_FIRMNESS) ** (1 / max(1, rounds - 1))
    pricing = prices = None
    if recipe.pricing is not None:
        trust = trust or assess(spectra, statistics)
        pricing = Reweighting(recipe.pricing, recipe.blocks, spectra, trust, statistics)
        prices = pricing.first()
    for index in range(rounds):
        paths = torch.stack([torch.ones_like(rtf.mT), rtf.mT], dim=-2)[:, :, used]
        firmness = _LAST_FIRMNESS / rise ** (rounds - 1 - index)
        blocks = solver.advance(paths, recipe.steps, firmness, prices).permute(0, 2, 3, 1)
        made = blocks.unbind(1)
        if pricing and index < rounds - 1:
            prices = pricing.after(index, blocks)
        if 1 in recipe.channels:
            rest, total = spectra[:, 1] - made[-1], partial(statistics.total, f"update {index}")
            rtf = rtf_by_frame(rest / statistics.tilt, made[0], total) * statistics.tilt
    return components(made, recipe.channels, rtf)


def code_and_filter(
    spectra: Tensor,
    statistics: BlockStatistics,
    recipe: Recipe,
    trust: Reliability,
    cues: SimpleNamespace,
) -> tuple[Estimate, Tensor]:
    """Return the dictionaries' estimate and the Wiener filter's speech.

    As trust in the sensor fades, so does its weight, and the microphone is coded alone.
    """
    alone = torch.arange(1, -1, -1, dtype=recipe.lam.dtype, device=spectra.device)[:, None]
    weights = torch.lerp(alone, recipe.weights, trust.contact.mT[..., None])
    coded = code(spectra, statistics, recipe, weights, trust)
    level = recipe.levels[0]
    return coded, wiener_filter(spectra, coded.speech, coded.rtf, trust, statistics, level, cues)
