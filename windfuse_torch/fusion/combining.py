"""Two microphones on one talker as one, from their moments in each band.

With q the voice's transfer from microphone 1 to microphone 0, D = Y0 - q Y1 holds no speech, and
X = Y0 - g D keeps the voice whatever g is. `learned/combiner.py` holds the causal step that
chooses q and g; `storage.load_combiner` loads it, and `methods/combined.py` runs it.

Moments are (..., 4, bands): |Y0|², |Y1|², and the real and imaginary part of Y0 Y1*. Other
complex values are real pairs on the second-last axis.
"""

import torch
from torch import Tensor

from windfuse_torch.sparse.products import times, times_conjugate


def moments_of(spectra: Tensor) -> Tensor:
    """Map (..., microphone, 2, bins) to (..., 4, bins)."""
    return torch.cat([(spectra * spectra).sum(-2), times_conjugate(*spectra.unbind(-3))], dim=-2)


def transfer(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Return q, (..., 2, bands), and the coherence, (..., 1, bands), of positive moments.

    Its size is the ratio of the levels, which noise does not pull toward zero as in a regression.
    """
    first, second, cross = moments.split([1, 1, 2], dim=-2)
    shared = cross * (first.rsqrt() * second.rsqrt())
    coherence = ((shared * shared).sum(-2, keepdim=True) + 1e-4).sqrt()
    return shared * ((first / second).sqrt() / coherence), coherence


def matched(moments: Tensor, q: Tensor) -> Tensor:
    """Return the moments of Y0 and q Y1."""
    first, second, cross = moments.split([1, 1, 2], dim=-2)
    return torch.cat([first, second * (q * q).sum(-2, keepdim=True), times_conjugate(cross, q)], -2)


def difference_power(moments: Tensor) -> Tensor:
    """Return |D|², (..., 1, bands), from `matched` moments."""
    first, second, real, _ = moments.split(1, dim=-2)
    return (first + second - 2 * real).relu()


def least_power_weight(moments: Tensor, loading: float) -> Tensor:
    """Return the g, (..., 2, bands), that leaves the least power, from `matched` moments."""
    first, second, real, imaginary = moments.split(1, dim=-2)
    size = difference_power(moments) + loading * (first + second)
    return torch.cat([first - real, -imaginary], dim=-2) / size


def combine(spectra: Tensor, q: Tensor, g: Tensor, spread: Tensor) -> Tensor:
    """Map (..., microphone, 2, bins) to X, (..., 2, bins). `spread` is (bands, bins)."""
    weights = torch.stack([-g, times(g, q)], dim=-3) @ spread
    return spectra[..., 0, :, :] + times(weights, spectra).sum(-3)
