"""The network's training loss: spectral error, audible disturbance, envelopes and SNR."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from windfuse_torch.functional.spectral import BINS, FRAME, SAMPLE_RATE, power, triangular_bands

_HERTZ = torch.arange(BINS) * SAMPLE_RATE / FRAME
_BARK_BANDS = 44


def _bark(hertz: Tensor) -> Tensor:
    return 6 * torch.asinh(hertz / 600)


@dataclass(frozen=True)
class LossWeights:
    """Each is relative to the compressed spectral error."""

    lost_speech: float
    disturbance: float
    envelope: float
    snr: float


class SpeechLoss(nn.Module):
    """Compares complex (batch, T, 257) spectra of speech that has unit RMS."""

    critical: Tensor
    threshold: Tensor
    thirds: Tensor

    def __init__(self, weights: LossWeights) -> None:
        super().__init__()
        self.weights = weights
        barks = torch.linspace(_bark(_HERTZ[3]).item(), _bark(_HERTZ[-8]).item(), _BARK_BANDS)
        centres = 600 * torch.sinh(barks / 6)
        bands = triangular_bands(centres * FRAME / SAMPLE_RATE) * (_HERTZ > 70)
        self.register_buffer("critical", bands.T.contiguous())
        # Terhardt's threshold of hearing, without its dip at 3 kHz.
        self.register_buffer("threshold", 10 ** (0.364 * (centres / 1000) ** -0.8 - 0.3))
        edges = 150 * 2 ** ((torch.arange(16) - 0.5) / 3)
        thirds = (edges[:-1] <= _HERTZ[:, None]) & (edges[1:] > _HERTZ[:, None])
        self.register_buffer("thirds", thirds.float())

    def forward(self, estimate: Tensor, clean: Tensor) -> Tensor:
        estimate_power, clean_power = power(estimate) + 1e-6, power(clean) + 1e-6
        relative_error = power(estimate - clean).mean((1, 2)) / clean_power.mean((1, 2))
        return (
            self._spectral(estimate, clean, estimate_power, clean_power)
            + self.weights.disturbance * self._disturbance(estimate_power, clean_power)
            + self.weights.envelope * self._envelope(estimate_power, clean_power)
            + self.weights.snr * (1 + relative_error / 1e-3).log().mean()
        )

    def _spectral(self, estimate: Tensor, clean: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
        """Error of spectra compressed by the power 0.3: 0.7 magnitude, 0.3 complex."""
        our_log, their_log = ours.log(), theirs.log()
        our_size, their_size = (0.15 * our_log).exp(), (0.15 * their_log).exp()
        inner = estimate.real * clean.real + estimate.imag * clean.imag
        misalignment = 1 - (inner + 1e-6) * (-0.5 * (our_log + their_log)).exp()
        shortfall = their_size - our_size
        error = shortfall.square() + 0.6 * our_size * their_size * misalignment
        return (error + self.weights.lost_speech * shortfall.relu().square()).mean()

    def _disturbance(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """Loudness difference at a listening level, where added sound counts more than lost.

        The structure and the constants follow PESQ (ITU-T P.862), without its alignment.
        """
        listening = 2.3e8 / theirs[..., 10:104].sum(-1).mean(-1)[:, None, None]
        heard, meant = (listening * (part @ self.critical) for part in (ours, theirs))

        def loudness(bands: Tensor) -> Tensor:
            growth = (0.5 + 0.5 * bands / self.threshold) ** 0.23 - 1
            return 0.1866 * (2 * self.threshold) ** 0.23 * growth.relu()

        our_loudness, their_loudness = loudness(heard), loudness(meant)
        masked = 0.25 * torch.minimum(our_loudness, their_loudness)
        audible = ((our_loudness - their_loudness).abs() - masked).relu()
        added = (((heard + 50) / (meant + 50)) ** 1.2).clamp(max=12)
        added = added * (2 * (added - 3)).sigmoid()
        symmetric = 9 * (audible.square().mean(-1) + 1e-6).sqrt()
        asymmetric = 20 * (audible * added).mean(-1)
        frames = torch.stack([symmetric, asymmetric], dim=1)
        frames = 60 * (frames / 60).tanh()
        syllables = avg_pool1d(frames**6 + 1e-9, min(20, frames.shape[-1]), 10) ** (1 / 3)
        overall = syllables.mean(-1).sqrt()
        return (0.1 * overall[:, 0] + 0.0309 * overall[:, 1]).mean()

    def _envelope(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """One minus the correlation of third-octave envelopes over 384 ms, as in STOI."""
        span = min(24, ours.shape[1])
        heard, meant = ((part @ self.thirds).sqrt().unfold(1, span, 6) for part in (ours, theirs))
        energy = theirs.sum(-1)
        active = (energy > 1e-4 * energy.amax(1, keepdim=True)).float().unfold(1, span, 6)
        active = active.unsqueeze(2)
        count = active.sum(-1, keepdim=True)

        def centred(envelope: Tensor) -> Tensor:
            mean = (envelope * active).sum(-1, keepdim=True) / count.clamp(min=1)
            deviation = (envelope - mean) * active
            return deviation * (deviation.square().sum(-1, keepdim=True) + 1e-4).rsqrt()

        correlation = (centred(heard) * centred(meant)).sum(-1, keepdim=True)
        return ((1 - correlation) * count).mean() / count.mean().clamp(min=1)
