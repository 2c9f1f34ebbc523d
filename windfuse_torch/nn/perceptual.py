"""Differentiable approximations of PESQ and STOI, and the error of the long-term spectrum.

Each takes the power spectra of an estimate and of its target, (batch, T, 257), and gives one
error for each item, (batch,). The target's speech has about unit RMS.

`Disturbance` follows ITU-T P.862. Powers in critical bands become loudness by Zwicker's law,

    L = Sₗ (P₀ / 0.5)^γ ((0.5 + 0.5 P / P₀)^γ − 1),    with the threshold of hearing P₀.

The audible difference is d = max(0, |L̂ − L| − min(L̂, L) / 4). It is summed over the bands
twice, once as it is and once weighted towards added sound, and over time by an L₆ norm within
syllables and an L₂ norm across them. Unlike P.862, nothing is aligned in time, all bands have one
width in Bark, and the hard decisions are smooth.

`EnvelopeError` follows STOI (Taal et al., 2011), without its clipping: one minus the mean
correlation of the envelopes in 15 third-octave bands, over stretches of 384 ms.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from windfuse_torch.dsp.spectral import BINS, FRAME, SAMPLE_RATE, triangular_bands

_BARK_BANDS = 44
_LOWEST_HERTZ = 70

# After ITU-T P.862.
_ZWICKER_POWER = 0.23
_LOUDNESS_SCALE = 0.1866
_LEVEL_BINS = slice(10, 104)  # About 300 Hz to 3.25 kHz, whose power sets the listening level.
_SPEECH_POWER = 1e7  # A frame with more is taken to hold speech.
_MASKED_SHARE = 0.25  # Of the lesser loudness; a smaller difference is not heard.
_ASYMMETRY_POWER = 1.2
_ASYMMETRY_RANGE = 3, 12
_GAIN_RANGE = 3e-4, 5
_QUIET_FRAME_POWER = 0.04  # A disturbance counts a little more in a quiet frame.
_SYLLABLE_FRAMES = 20  # 320 ms.
# Ours, which put the result on PESQ's scale with these bands.
_LISTENING_POWER = 2.3e8
_SYMMETRIC_SCALE = 9
_ASYMMETRIC_SCALE = 20
_LARGEST_DISTURBANCE = 55  # Of a frame.
_SYMMETRIC_WEIGHT = 0.165
_ASYMMETRIC_WEIGHT = 0.035

# After STOI.
_THIRD_OCTAVES = 15
_FIRST_THIRD_HERTZ = 150
_SEGMENT_FRAMES = 24  # 384 ms.
_SILENT_SHARE = 1e-4  # Frames 40 dB under the loudest are left out.
_SEGMENT_HOP = 6  # Frames; STOI takes every one.

_COLOUR_FLOOR = 1e-3  # Of the mean power in a bin.
_COLOUR_TOLERANCE = 0.05  # A squared log ratio, about 1 dB, under which the error is quadratic.


def _hertz() -> Tensor:
    return torch.arange(BINS) * SAMPLE_RATE / FRAME


def _critical_bands() -> tuple[Tensor, Tensor]:
    """Return the centres in hertz, even on Schroeder's Bark scale, and (257, bands) weights."""
    hertz = _hertz()
    low, high = (6 * torch.asinh(hertz[index] / 600) for index in (3, -8))
    centres = 600 * torch.sinh(torch.linspace(low.item(), high.item(), _BARK_BANDS) / 6)
    weights = triangular_bands(centres * FRAME / SAMPLE_RATE) * (hertz > _LOWEST_HERTZ)
    return centres, weights.T.contiguous()


class Disturbance(nn.Module):
    """The audible difference in loudness, where added sound counts more than lost sound."""

    bands: Tensor
    threshold: Tensor

    def __init__(self) -> None:
        super().__init__()
        centres, bands = _critical_bands()
        # Terhardt's threshold of hearing, without its dip at 3 kHz.
        threshold = 10 ** (0.364 * (centres / 1000) ** -0.8 - 0.3)
        self.register_buffer("bands", bands, persistent=False)
        self.register_buffer("threshold", threshold, persistent=False)

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        estimate, target = self._equalised(estimate, target)
        estimate_loudness, target_loudness = map(self._loudness, (estimate, target))
        masked = _MASKED_SHARE * torch.minimum(estimate_loudness, target_loudness)
        audible = ((estimate_loudness - target_loudness).abs() - masked).relu()

        least, most = _ASYMMETRY_RANGE
        asymmetry = (((estimate + 50) / (target + 50)) ** _ASYMMETRY_POWER).clamp(max=most)
        asymmetry = asymmetry * (2 * (asymmetry - least)).sigmoid()
        symmetric = _SYMMETRIC_SCALE * (audible.square().mean(-1) + 1e-6).sqrt()
        asymmetric = _ASYMMETRIC_SCALE * (audible * asymmetry).mean(-1)

        frames = torch.stack([symmetric, asymmetric], dim=1)
        frame_level = (target.sum(-1)[:, None] + 1e5) / _SPEECH_POWER
        frames = frames / frame_level**_QUIET_FRAME_POWER
        frames = _LARGEST_DISTURBANCE * (frames / _LARGEST_DISTURBANCE).tanh()
        span = min(_SYLLABLE_FRAMES, frames.shape[-1])
        squared_syllables = avg_pool1d(frames**6 + 1e-9, span, _SYLLABLE_FRAMES // 2) ** (1 / 3)
        overall = squared_syllables.mean(-1).sqrt()
        return _SYMMETRIC_WEIGHT * overall[:, 0] + _ASYMMETRIC_WEIGHT * overall[:, 1]

    def _loudness(self, powers: Tensor) -> Tensor:
        threshold = self.threshold.to(powers)
        growth = (0.5 + 0.5 * powers / threshold) ** _ZWICKER_POWER - 1
        return _LOUDNESS_SCALE * (2 * threshold) ** _ZWICKER_POWER * growth.relu()

    def _equalised(self, estimate: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return band powers at a listening level, with steady colour and gain made equal."""
        threshold = self.threshold.to(target)

        def at_listening_level(powers: Tensor) -> Tensor:
            in_bands = (powers @ self.bands.to(powers)) * _LISTENING_POWER
            return in_bands / powers[..., _LEVEL_BINS].sum(-1).mean(-1)[:, None, None]

        estimate, target = map(at_listening_level, (estimate, target))
        speaking = target.sum(-1, keepdim=True) > _SPEECH_POWER

        def mean_spectrum(powers: Tensor) -> Tensor:
            return (powers * (speaking & (powers > 100 * threshold))).mean(1, keepdim=True) + 1e3

        def audible_power(powers: Tensor) -> Tensor:
            return (powers * (powers > threshold)).sum(-1, keepdim=True) + 5e3

        target = target * (mean_spectrum(estimate) / mean_spectrum(target)).clamp(0.01, 100)
        gain = audible_power(target) / audible_power(estimate)
        gain = 0.8 * gain + 0.2 * pad(gain, (0, 0, 1, 0), value=1.0)[:, :-1]
        return estimate * gain.clamp(*_GAIN_RANGE), target


class EnvelopeError(nn.Module):
    """One minus the correlation of short-time envelopes, in the frames that hold speech."""

    bands: Tensor

    def __init__(self) -> None:
        super().__init__()
        hertz = _hertz()[:, None]
        edges = _FIRST_THIRD_HERTZ * 2 ** ((torch.arange(_THIRD_OCTAVES + 1) - 0.5) / 3)
        bands = (edges[:-1] <= hertz) & (edges[1:] > hertz)
        self.register_buffer("bands", bands.float(), persistent=False)

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        span = min(_SEGMENT_FRAMES, estimate.shape[1])
        estimate_envelope, target_envelope = (
            (powers @ self.bands.to(powers)).sqrt().unfold(1, span, _SEGMENT_HOP)
            for powers in (estimate, target)
        )
        energy = target.sum(-1)
        active = (energy > _SILENT_SHARE * energy.amax(1, keepdim=True)).to(energy.dtype)
        active = active.unfold(1, span, _SEGMENT_HOP).unsqueeze(2)
        count = active.sum(-1, keepdim=True)

        def standardised(envelope: Tensor) -> Tensor:
            mean = (envelope * active).sum(-1, keepdim=True) / count.clamp(min=1)
            deviation = (envelope - mean) * active
            return deviation * (deviation.square().sum(-1, keepdim=True) + 1e-4).rsqrt()

        products = standardised(estimate_envelope) * standardised(target_envelope)
        errors = 1 - products.sum(-1, keepdim=True)
        return (errors * count).mean((1, 2, 3)) / count.mean((1, 2, 3)).clamp(min=1)


class ColourError(nn.Module):
    """The log error of the long-term spectrum in critical bands, weighted by their loudness.

    The other two forgive that error, and alone are best served by a thin, dull voice.
    """

    bands: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("bands", _critical_bands()[1], persistent=False)

    def forward(self, estimate: Tensor, target: Tensor) -> Tensor:
        estimate, target = (
            powers.mean(1) @ self.bands.to(powers) + _COLOUR_FLOOR * powers.mean((1, 2))[:, None]
            for powers in (estimate, target)
        )
        errors = ((estimate / target).log().square() + _COLOUR_TOLERANCE).sqrt()
        loudness = target**0.25
        return (errors * loudness).sum(-1) / loudness.sum(-1)
