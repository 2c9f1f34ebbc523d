"""Voice detection, the relative transfer function H (Xᴮ = H Xᴬ), and filters built on it.

Spectra are complex (..., F, T). Frames that are zero throughout count as absent, so padding a
batch with them changes no result.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.functional.spectral import power

_TINY = 1e-20
Total = Callable[[Tensor], Tensor]  # Adds up (..., T) values, as (..., 1) or for each frame.


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def channel_level(spectrum: Tensor, total: Total = _total) -> Tensor:
    """Return the RMS, (..., 1, 1), of the waveform behind a spectrum."""
    energy = power(spectrum).sum(-2, keepdim=True)
    energy, present = total(torch.cat([energy, energy.detach().sign()], -2)).split(1, -2)
    return (energy / present.clamp_min(1e-3) + 1e-30).sqrt() / (spectrum.shape[-2] - 1)


def voice_band(bins: int) -> slice:
    """Return the bins from about 100 to 1000 Hz, where every sensor carries speech."""
    return slice(bins // 80, bins // 8 + 1)


def detect_voice(contact: Tensor) -> Tensor:
    """Return a boolean (..., T): frames whose energy is over the utterance's mean, in decibels.

    It listens to the contact channel, because wind fools it on the acoustic one.
    """
    energy = power(contact.detach()[..., voice_band(contact.shape[-2]), :]).sum(-2)
    present = energy > 0
    logs = (energy + 1e-4 * energy.amax(-1, keepdim=True) + _TINY).log()
    mean = (logs * present).sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp_min(1)
    return present & (logs > mean)


def spatial_covariance(acoustic: Tensor, contact: Tensor, frames: Tensor) -> Tensor:
    """Return the (..., F, 2, 2) mean of y yᴴ over the boolean (..., T) `frames`."""
    frames = frames & ((power(acoustic) + power(contact)).sum(-2) > 0)
    weights = frames.to(acoustic.real.dtype)[..., None, :]
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1)
    cross = (acoustic * contact.conj() * weights).sum(-1)
    own = [(power(part) * weights).sum(-1).to(cross.dtype) for part in (acoustic, contact)]
    return torch.stack([own[0], cross, cross.conj(), own[1]], dim=-1).unflatten(-1, (2, 2))


class Covariance(NamedTuple):
    """Φ₁₁, Φ₂₂ and the complex Φ₂₁."""

    first: Tensor
    second: Tensor
    cross: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> "Covariance":
        return cls(matrix[..., 0, 0].real, matrix[..., 1, 1].real, matrix[..., 1, 0])

    def loaded(self) -> "Covariance":
        """Make it positive definite."""
        loading = 1e-8 * (self.first + self.second) + 1e-12
        return Covariance(1.0001 * self.first + loading, 1.0001 * self.second + loading, self.cross)


def whitening_rtf(noisy: Tensor, noise: Tensor) -> Tensor:
    """Estimate H, (..., F), by covariance whitening, from two (..., F, 2, 2) covariances."""
    return whitened(Covariance.of(noisy), Covariance.of(noise))


def whitened(noisy: Covariance, noise: Covariance) -> Tensor:
    """With Φₙ = LLᴴ, return L times the principal eigenvector of L⁻¹ Φᵧ L⁻ᴴ, in closed form."""
    (first, second, cross), (own, other, mixed) = noise.loaded(), noisy
    leak = cross / first
    ratio = (second - power(cross) / first).clamp_min(1e-5 * second) / first
    lower = (other - 2 * (leak.conj() * mixed).real + power(leak) * own) / ratio
    total = own + lower.abs() + _TINY
    corner, half = (mixed - leak * own) / total, 0.5 * (own - lower) / total
    radius = (half * half + power(corner) / ratio + 1e-12).sqrt()
    # The two forms are equal; each avoids the other's cancellation.
    gap = radius + half.abs()
    divisor = torch.where(half > 0, gap, (power(corner) / ratio + 1e-12) / gap)
    return leak + corner / divisor


def initial_rtf(acoustic: Tensor, contact: Tensor) -> tuple[Tensor, Tensor]:
    """Return the covariance-whitening H, (..., F), and the noise covariance behind it."""
    voice = detect_voice(contact)
    noise = spatial_covariance(acoustic, contact, ~voice)
    return whitening_rtf(spatial_covariance(acoustic, contact, voice), noise), noise


def least_squares_rtf(contact_speech: Tensor, speech: Tensor) -> Tensor:
    """Return the diagonal H, (..., F), that minimises ‖Xᴮ − H Xᴬ‖²: line 7 of Algorithm 3."""
    return rtf_by_frame(contact_speech, speech, _total)[..., 0]


def rtf_by_frame(contact_speech: Tensor, speech: Tensor, total: Total) -> Tensor:
    """The same as (..., F, T or 1), over the frames that `total` adds up."""
    products = contact_speech * speech.conj()
    moments = total(torch.stack([products.real, products.imag, power(speech)], dim=-3))
    real, imaginary, energy = moments.unbind(-3)
    energy = energy + (1e-6 * energy.mean(-2, keepdim=True) + 1e-12)
    return torch.complex(real / energy, imaginary / energy)


def mvdr_weights(rtf: Tensor, noise: Tensor) -> Tensor:
    """Return w = Φₙ⁻¹h / (hᴴΦₙ⁻¹h) for h = (1, H), as (..., F, 2). The output is wᴴy."""
    first, second, cross = Covariance.of(noise).loaded()
    total = first + second
    acoustic, contact = (second - cross.conj() * rtf) / total, (first * rtf - cross) / total
    response = (acoustic + rtf.conj() * contact).real + _TINY
    return torch.stack([acoustic, contact], dim=-1) / response[..., None]


def colour_weights(rtf: Tensor) -> Tensor:
    """Return the (..., F, 2) weights whose output wᴴy is Yᴮ / H."""
    return torch.stack([torch.zeros_like(rtf), rtf / (power(rtf) + 1e-6)], dim=-1)
