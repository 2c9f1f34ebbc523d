"""Estimates steady sinusoids, such as mains hum and whines, so that they can be subtracted.

A mask cannot remove a tone from a bin that the speech needs. But over seconds, a steady tone is a
single line in the spectrum of that bin's own time series Xₜ, while speech is spread. With the
weights wₜ = 1 / (the power around frame t), so that the pauses count most, the line lies at

    ω = argmax |Σₜ wₜ Xₜ e^(−iωt)|,

and its slowly varying amplitude is the weighted moving average ⟨w X e^(−iωt)⟩ / ⟨w⟩. A bin can hold
several harmonics of the mains, so this is repeated on what is left, as in matching pursuit.

Where a hum stops or moves, that average lags, and to subtract it would add a tone. So would a line
that is found in only some of its bins, one frame rate away. Longer frames resolve both, and there
the estimate is dropped wherever the sound does not hold it.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, fold, pad

from windfuse_torch.dsp.spectral import inverse_rfft, istft, power, stft
from windfuse_torch.modes import has_values

_PADDED = 1024  # Frames. Shorter series are padded to this, so that a batch's padding is no change.
_LINES = 3
_POWER_SPAN = 3  # Bins, and frames.
_POWER_FLOOR = 0.03  # Of a bin's geometric mean, so that a dropout does not take all the weight.
_AMPLITUDE_REACH = 40  # Frames either way, for each of two moving sums: 0.64 s.
# A line's power over that of chance. In noise, the best of all bins and frequencies has about 13.
_LEAST_SIGNIFICANCE = 20.0
_LEAST_COHERENCE = 0.1  # The share of the weighted power that a line holds.
_CHECKS = 2  # The second catches what lay under the skirt of a stronger tone.
_LONG_FRAME = 4096
_LONG_HOP = _LONG_FRAME // 4
_LONG_REACH = 10  # Long frames: 0.64 s.
_HARMLESS_RISE, _HARMFUL_RISE = 0.5, 2.0  # In power, as a multiple of the sound's.
_ABSENT_SHARE, _PRESENT_SHARE = 0.25, 0.5
_TINY = 1e-30


def steady_tones(spectra: Tensor) -> Tensor:
    """Map complex (batch, F, T) spectra to their steady tones.

    The result is exactly zero if there are none, and takes no gradients. Frames of zeros count
    as absent.
    """
    spectra = spectra.detach().contiguous()
    peak = power(spectra).amax((1, 2), keepdim=True).sqrt() + _TINY
    spectra = residual = spectra / peak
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
    for _ in range(_CHECKS if not has_values(tones) or tones.any() else 0):
        tones = tones - present * _absent_part(tones, spectra)
    return peak * tones


def _absent_part(tones: Tensor, spectra: Tensor) -> Tensor:
    """Return the part of the `tones` that the `spectra` do not hold. All are (batch, F, T)."""
    hop = int(spectra.shape[-2]) - 1  # In a trace, a size is a tensor.
    # Silence on both sides, so that a batch's padding is no change.
    margin = _LONG_FRAME // hop
    waveforms = istft(pad(torch.stack([tones, spectra]), (margin, 2 * margin)))
    window = torch.hann_window(_LONG_FRAME, dtype=waveforms.dtype, device=waveforms.device)
    estimate, sound = torch.fft.rfft(waveforms.unfold(-1, _LONG_FRAME, _LONG_HOP) * window)
    frames = inverse_rfft(_absence(estimate.mT, sound.mT).mT * estimate, _LONG_FRAME) * window
    length = _LONG_FRAME + (frames.shape[1] - 1) * _LONG_HOP
    absent = fold(frames.mT, (1, length), (1, _LONG_FRAME), stride=(1, _LONG_HOP))[:, 0, 0]
    absent = absent * (_LONG_HOP / window.square().sum())
    return stft(absent, frame=2 * hop)[..., margin : margin + spectra.shape[-1]]


def _absence(estimate: Tensor, sound: Tensor) -> Tensor:
    """Map two complex (batch, F, T) to values from 0, where the sound holds the estimate, to 1."""
    moments = torch.stack([power(sound), power(estimate), (sound * estimate.conj()).real])
    heard, expected, shared = avg_pool2d(moments, (3, 1), 1, (1, 0))
    # In one frame, it would raise the power. That shows a hum's end, but only in a pause.
    rise = (expected - 2 * shared) / (heard + _TINY)
    sudden = (rise - _HARMLESS_RISE) / (_HARMFUL_RISE - _HARMLESS_RISE)
    # Over a second, the sound holds little of it. That shows a side tone under speech, too.
    found, due = _smoothed(
        torch.stack([shared, expected]) / (heard + expected + _TINY), _LONG_REACH
    )
    lasting = (_PRESENT_SHARE - found / (due + _TINY)) / (_PRESENT_SHARE - _ABSENT_SHARE)
    return sudden.maximum(lasting).clamp(0, 1)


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


def _smoothed(values: Tensor, reach: int = _AMPLITUDE_REACH) -> Tensor:
    """Sum (..., T) over a triangular window. Two moving sums make one."""
    values = pad(values, (2 * reach, 2 * reach))
    for _ in range(2):
        totals = pad(values, (1, 0)).cumsum(-1)
        values = totals[..., 2 * reach + 1 :] - totals[..., : -2 * reach - 1]
    return values
