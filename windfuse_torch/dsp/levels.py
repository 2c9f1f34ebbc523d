"""The level of a spectrum, (..., F, T), in which frames that are zero throughout are absent."""

from collections.abc import Callable

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import HOP, power

Total = Callable[[Tensor], Tensor]  # Adds up (..., T) values, as (..., 1) or for each frame.


def sum_of_frames(values: Tensor) -> Tensor:
    """The `Total` of a whole clip."""
    return values.sum(-1, keepdim=True)


def channel_level(spectrum: Tensor, total: Total = sum_of_frames) -> Tensor:
    """Return the level of a spectrum, (..., 1, 1): its RMS over bins and frames, divided by 16.

    With frames of 512 samples, that is the RMS of the waveform. Spectra at one level have the same
    mean power in a bin at any frame length, so λ and other thresholds keep their meaning.
    """
    energy = power(spectrum).sum(-2, keepdim=True)
    energy, frames = total(torch.cat([energy, energy.detach().sign()], -2)).split(1, -2)
    mean_energy = energy / frames.clamp_min(1e-3)
    bins = max(1, int(spectrum.shape[-2]) - 1)  # The first and the last count half each.
    return (mean_energy + 1e-30).sqrt() / (bins * HOP) ** 0.5
