"""The relative transfer function (RTF) of the speech, voice detection, and filters built on them.

In each bin, the acoustic microphone A and the contact sensor B hear

    Yᴬ = X + Nᴬ,    Yᴮ = H X + Nᴮ,

which are equations (1) and (2) of Tammen et al. (2022). H is the RTF. With y = (Yᴬ, Yᴮ) and
h = (1, H), the covariance of y is Φᵧ = φₓ h hᴴ + Φₙ. There are two estimates of H:

- Covariance whitening needs only Φᵧ, from frames with speech, and Φₙ = L Lᴴ, from the pauses:
  h is proportional to L v, where v is the principal eigenvector of L⁻¹ Φᵧ L⁻ᴴ.
- Least squares needs estimates of both speech signals: H = Σₜ Xᴮ X* / Σₜ |X|², as in (12) and (13).

The MVDR beamformer of (14) is w = Φₙ⁻¹ h / (hᴴ Φₙ⁻¹ h), with the output wᴴ y.

Spectra are complex (..., F, T). Frames that are zero throughout count as absent, so padding a
batch with them changes no result.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.dsp.levels import Total, sum_of_frames
from windfuse_torch.dsp.spectral import frequency_band, power

_DETECTOR_BAND = 95.0, 1030.0  # In hertz: every sensor carries speech here.
_DETECTOR_RANGE = 1e-4  # Frames more than 40 dB under the loudest count alike.
_DIAGONAL_LOADING = 1.0001
_TINY = 1e-20


def voice_band(bins: int) -> slice:
    """Return the bins that the voice detector listens to, from about 100 to 1000 Hz."""
    return frequency_band(_DETECTOR_BAND, bins)


def detect_voice(contact: Tensor) -> Tensor:
    """Return a boolean (..., T): frames whose energy is over the utterance's mean, in decibels.

    It listens to the contact channel, because wind fools it on the acoustic one.
    """
    energy = power(contact.detach()[..., voice_band(contact.shape[-2]), :]).sum(-2)
    present = energy > 0
    logs = (energy + _DETECTOR_RANGE * energy.amax(-1, keepdim=True) + _TINY).log()
    mean = (logs * present).sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)
    return present & (logs > mean)


def spatial_covariance(acoustic: Tensor, contact: Tensor, frames: Tensor) -> Tensor:
    """Return the (..., F, 2, 2) mean of y yᴴ over the boolean (..., T) `frames`."""
    frames = frames & ((power(acoustic) + power(contact)).sum(-2) > 0)
    weights = frames.to(acoustic.real.dtype)[..., None, :]
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1)
    cross = (acoustic * contact.conj() * weights).sum(-1)
    powers = [(power(part) * weights).sum(-1).to(cross.dtype) for part in (acoustic, contact)]
    return torch.stack([powers[0], cross, cross.conj(), powers[1]], dim=-1).unflatten(-1, (2, 2))


class Covariance(NamedTuple):
    """A Hermitian 2 × 2 matrix for each bin: the real Φ₁₁ and Φ₂₂, and the complex Φ₂₁."""

    acoustic: Tensor
    contact: Tensor
    cross: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Covariance":
        """Take the entries of (..., 2, 2) matrices."""
        return cls(matrix[..., 0, 0].real, matrix[..., 1, 1].real, matrix[..., 1, 0])

    def loaded(self) -> "Covariance":
        """Return it with diagonal loading, which makes it positive definite."""
        floor = 1e-8 * (self.acoustic + self.contact) + 1e-12
        acoustic = _DIAGONAL_LOADING * self.acoustic + floor
        contact = _DIAGONAL_LOADING * self.contact + floor
        return Covariance(acoustic, contact, self.cross)


def whitening_rtf(noisy: Tensor, noise: Tensor) -> Tensor:
    """Estimate H, (..., F), by covariance whitening, from Φᵧ and Φₙ as (..., F, 2, 2)."""
    return covariance_whitening(Covariance.of(noisy), Covariance.of(noise))


def covariance_whitening(noisy: Covariance, noise: Covariance) -> Tensor:
    """Return H from the principal eigenvector of L⁻¹ Φᵧ L⁻ᴴ, in closed form."""
    noise = noise.loaded()
    # Up to a factor, L = [[1, 0], [leak, √ratio]].
    leak = noise.cross / noise.acoustic
    uncorrelated = noise.contact - power(noise.cross) / noise.acoustic
    ratio = uncorrelated.clamp_min(1e-5 * noise.contact) / noise.acoustic

    # The whitened matrix, over its trace. Its corner still lacks the factor 1 / √ratio.
    upper = noisy.acoustic
    lower = (noisy.contact - 2 * (leak.conj() * noisy.cross).real + power(leak) * upper) / ratio
    trace = upper + lower.abs() + _TINY
    corner = (noisy.cross - leak * upper) / trace
    corner_power = power(corner) / ratio + 1e-12
    half_difference = 0.5 * (upper - lower) / trace

    # The largest eigenvalue less `lower`, in two equal forms: each avoids the other's cancellation.
    gap = (half_difference * half_difference + corner_power).sqrt() + half_difference.abs()
    return leak + corner / torch.where(half_difference > 0, gap, corner_power / gap)


def initial_rtf(acoustic: Tensor, contact: Tensor) -> tuple[Tensor, Tensor]:
    """Return the covariance-whitening H, (..., F), and the Φₙ behind it, (..., F, 2, 2)."""
    voice = detect_voice(contact)
    noise = spatial_covariance(acoustic, contact, ~voice)
    return whitening_rtf(spatial_covariance(acoustic, contact, voice), noise), noise


def least_squares_rtf(contact_speech: Tensor, speech: Tensor) -> Tensor:
    """Return the H, (..., F), that minimises ‖Xᴮ − H X‖²: line 7 of Algorithm 3."""
    return rtf_by_frame(contact_speech, speech, sum_of_frames)[..., 0]


def rtf_by_frame(contact_speech: Tensor, speech: Tensor, total: Total) -> Tensor:
    """Return the least-squares H as (..., F, T or 1), over the frames that `total` adds up."""
    products = contact_speech * speech.conj()
    moments = total(torch.stack([products.real, products.imag, power(speech)], dim=-3))
    real, imaginary, energy = moments.unbind(-3)
    energy = energy + (1e-6 * energy.mean(-2, keepdim=True) + 1e-12)
    return torch.complex(real / energy, imaginary / energy)


def mvdr_weights(rtf: Tensor, noise: Tensor) -> Tensor:
    """Return the MVDR weights w, (..., F, 2), from H, (..., F), and Φₙ, (..., F, 2, 2)."""
    loaded = Covariance.of(noise).loaded()
    trace = loaded.acoustic + loaded.contact
    # The adjugate stands in for the inverse, whose scale cancels.
    acoustic = (loaded.contact - loaded.cross.conj() * rtf) / trace
    contact = (loaded.acoustic * rtf - loaded.cross) / trace
    response = (acoustic + rtf.conj() * contact).real + _TINY
    return torch.stack([acoustic, contact], dim=-1) / response[..., None]


def colour_weights(rtf: Tensor) -> Tensor:
    """Return the (..., F, 2) weights whose output wᴴy is Yᴮ / H: the paper's colour correction."""
    return torch.stack([torch.zeros_like(rtf), rtf / (power(rtf) + 1e-6)], dim=-1)
