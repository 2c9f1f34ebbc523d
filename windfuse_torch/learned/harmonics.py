"""Pitch estimation by harmonic combs: where a voice's harmonics should lie, given a few."""

import math

import torch
from torch import Tensor, nn

from windfuse_torch.dsp.spectral import FRAME, SAMPLE_RATE

_PITCHES = 192
_LOWEST_HERTZ, _HIGHEST_HERTZ = 75, 600
SHARPNESS = 0.3


class Harmonics(nn.Module):
    """Weighs every pitch by how well its comb fits the peaks, and returns the mean comb.

    A sensor that stops at 700 Hz thereby marks the harmonics up to 2 kHz. Where no pitch stands
    out, the combs cancel.
    """

    combs: Tensor
    envelope: Tensor

    def __init__(self, bins: int) -> None:
        super().__init__()
        index = torch.arange(bins, dtype=torch.float64)
        rise = torch.linspace(0, 1, _PITCHES, dtype=torch.float64)
        pitches = _LOWEST_HERTZ * (_HIGHEST_HERTZ / _LOWEST_HERTZ) ** rise * FRAME / SAMPLE_RATE
        order = index[:, None] / pitches
        # There is no harmonic at 0 Hz.
        combs = (2 * math.pi * order.clamp(min=0.5)).cos() * (index[:, None] >= 2)
        envelope = (6 - (index[:, None] - index).abs()).clamp(min=0)
        self.register_buffer("combs", combs.float(), persistent=False)
        self.register_buffer("envelope", (envelope / envelope.sum(0)).float(), persistent=False)

    def peaks(self, logs: Tensor) -> Tensor:
        """Return how far (..., bins) log powers stand over their neighbours."""
        return (logs - logs @ self.envelope).clamp(-3, 3)

    def strength(self, logs: Tensor) -> Tensor:
        """Map (..., bins) log powers to (..., 1): how well the best comb fits their peaks."""
        return (self.peaks(logs) @ self.combs).amax(-1, keepdim=True)

    def forward(self, logs: Tensor, excess: Tensor) -> Tensor:
        """Return the comb that both channels suggest and the sensor's own, (batch, T, 2, bins).

        Args:
            logs: (batch, T, channel, bins) log powers
            excess: the same, less their level in the pauses
        """
        peaks = self.peaks(logs)
        fits = (peaks * (2 * (excess @ self.envelope) - 2).sigmoid()) @ self.combs
        fits = torch.cat([fits.sum(2, keepdim=True), fits[:, :, 1:]], dim=2)
        # The bound keeps the smallest weights from being denormal numbers, which are slow.
        weights = (SHARPNESS * (fits - fits.amax(-1, keepdim=True))).clamp(min=-30).exp()
        return (weights / weights.sum(-1, keepdim=True)) @ self.combs.T
