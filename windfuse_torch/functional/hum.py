"""Estimates steady sinusoids, such as mains hum and whines, so that they can be subtracted.

A mask cannot remove a tone from a bin that the speech needs. But over seconds, a steady tone is a
single line in the spectrum of that bin's own time series Xₜ, while speech is spread. With the
weights wₜ = 1 / (the power around frame t), so that the pauses count most, the line lies at

    ω = argmax |Σₜ wₜ Xₜ e^(−iωt)|,

and its slowly varying amplitude is the weighted moving average ⟨w X e^(−iωt)⟩ / ⟨w⟩. A bin can hold
several harmonics of the mains, so this is repeated on what is left, as in matching pursuit.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from windfuse_torch.functional.modes import has_values
from windfuse_torch.functional.spectral import power

_PADDED = 1024  # Frames. Shorter series are padded to this, so that a batch's padding is no change.
_LINES = 3
_POWER_SPAN = 3  # Bins, and frames.
_POWER_FLOOR = 0.03  # Of a bin's geometric mean, so that a dropout does not take all the weight.
_AMPLITUDE_REACH = 40  # Frames either way, for each of two moving sums: 0.64 s.
# A line's power over that of chance. In noise, the best of all bins and frequencies has about 13.
_LEAST_SIGNIFICANCE = 20.0
_LEAST_COHERENCE = 0.1  # The share of the weighted power that a line holds.
_TINY = 1e-30


def steady_tones(spectra: Tensor) -> Tensor:
    """Map complex (batch, F, T) spectra to their steady tones.

    The result is exactly zero in bins that have none, and takes no gradients. Frames of zeros
    count as absent.
    """
    spectra = spectra.detach().contiguous()
    peak = power(spectra).amax((1, 2), keepdim=True).sqrt() + _TINY
    residual = spectra / peak
    present = (power(residual).amax(1, keepdim=True) > 0).to(peak.dtype)
    frames = torch.arange(spectra.shape[-1], device=spectra.device)
    size = max(_PADDED, spectra.shape[-1])
    tones = torch.zeros_like(spectra)
    for _ in range(_LINES):
        weights = _inverse_power(residual, present)
        frequency, gate = _strongest_line(residual, weights, size)
        if has_values(gate) and not gate.any():
            break
        phase = (frequency * frames % size).to(peak.dtype) * (2 * math.pi / size)
        carrier = torch.complex(phase.cos(), phase.sin())
        amplitude = _smoothed(weights * residual * carrier.conj()) / (_smoothed(weights) + 1e-6)
        line = gate * present * amplitude * carrier
        tones = tones + line
        residual = residual - line
    return peak * tones


def _inverse_power(spectra: Tensor, present: Tensor) -> Tensor:
    """Return w, (batch, F, T), which is at most 1."""
    local = avg_pool2d(power(spectra), _POWER_SPAN, 1, _POWER_SPAN // 2) + _TINY
    count = present.sum(-1, keepdim=True).clamp(min=1)
    floor = _POWER_FLOOR * ((present * local.log()).sum(-1, keepdim=True) / count).exp()
    return present * floor / (local + floor)


def _strongest_line(spectra: Tensor, weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return ω in units of 2π / `size`, and a gate from 0 to 1, each (batch, F, 1)."""
    weighted = weights * spectra
    line, frequency = power(torch.fft.fft(weighted, size)).max(-1, keepdim=True)
    chance = power(weighted).sum(-1, keepdim=True)
    perfect = weights.sum(-1, keepdim=True) * (weights * power(spectra)).sum(-1, keepdim=True)
    least = torch.maximum(_LEAST_SIGNIFICANCE * chance, _LEAST_COHERENCE * perfect) + _TINY
    return frequency, (4 * (line / least - 1)).clamp(0, 1)


def _smoothed(values: Tensor) -> Tensor:
    """Sum (..., T) over a triangular window. Two moving sums make one."""
    reach = _AMPLITUDE_REACH
    values = pad(values, (2 * reach, 2 * reach))
    for _ in range(2):
        totals = pad(values, (1, 0)).cumsum(-1)
        values = totals[..., 2 * reach + 1 :] - totals[..., : -2 * reach - 1]
    return values
