"""The network's training loss: spectral error, audible disturbance, colour, envelopes and SNR."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, avg_pool2d, max_pool1d, pad

from windfuse_torch.functional.spectral import BINS, FRAME, SAMPLE_RATE, power, triangular_bands

_HERTZ = torch.arange(BINS) * SAMPLE_RATE / FRAME
_BARK_BANDS = 44
_UNIT_POWER = FRAME / 2  # In a bin, of a signal with unit RMS.
_EASY_ERROR = 0.03  # An SNR of 15 dB after enhancement.
_PAUSE_MARGIN = 6  # Frames.
_PAUSE_POWER = 3e-4  # 35 dB under the speech.
_INAUDIBLE = 1e-5  # 50 dB under it.


def _bark(hertz: Tensor) -> Tensor:
    return 6 * torch.asinh(hertz / 600)


@dataclass(frozen=True)
class LossWeights:
    """Each is relative to the compressed spectral error."""

    lost_speech: float
    disturbance: float
    envelope: float
    snr: float
    teacher: float = 1.0  # The spectral error from a teacher's output, where there is one.
    colour: float = 0.0
    recogniser: float = 0.0  # The distance in a recogniser's features.
    pauses: float = 0.0  # The log power left where nobody speaks.
    residual: float = 0.0  # Not a weight: the `size` of `with_residual`.


def with_residual(clean: Tensor, noisy: Tensor, size: float) -> Tensor:
    """Return a target that keeps a little of the noise, evened out, at `size` times the speech.

    A network that aims at silence leaves holes and chirps, which this covers. All three spectra
    are complex (batch, T, 257).
    """
    noise = noisy - clean
    nearby = avg_pool2d(power(noise), 9, 1, 4)
    even = noise * (nearby + 1e-6) ** -0.35

    def level(spectra: Tensor) -> Tensor:
        return power(spectra).mean((1, 2), keepdim=True).sqrt()

    wanted = torch.minimum(size * level(clean), 0.04 * level(noise))
    return clean + even * wanted / (level(even) + 1e-9)


class SpeechLoss(nn.Module):
    """Compares complex (batch, T, 257) spectra of speech that has unit RMS, or is absent.

    It is a mean over scenes, so a batch may be shared among processes.
    """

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

    def forward(
        self,
        estimate: Tensor,
        clean: Tensor,
        taught: Tensor | None = None,
        misheard: Tensor | float = 0.0,
    ) -> Tensor:
        return self.by_scene(estimate, clean, taught, misheard).mean()

    def by_scene(
        self,
        estimate: Tensor,
        clean: Tensor,
        taught: Tensor | None = None,
        misheard: Tensor | float = 0.0,
    ) -> Tensor:
        estimate_power, clean_power = power(estimate) + 1e-6, power(clean) + 1e-6
        relative_error = power(estimate - clean).mean((1, 2)) / _UNIT_POWER
        spoken = clean_power.mean((1, 2)) > 0.01 * _UNIT_POWER
        # In strong wind a pause cannot be told from faint speech, and silencing it costs STOI.
        easy = 1 / (1 + (relative_error.detach() / _EASY_ERROR).square())
        scenes = (
            self._spectral(estimate, clean, estimate_power, clean_power)
            + self.weights.disturbance * spoken * self._disturbance(estimate_power, clean_power)
            + self.weights.colour * spoken * self._colour(estimate_power, clean_power)
            + self.weights.envelope * spoken * self._envelope(estimate_power, clean_power)
            + self.weights.recogniser * spoken * misheard
            + self.weights.pauses * easy * self._pauses(estimate_power, clean_power)
            + self.weights.snr * (1 + relative_error / 1e-3).log()
        )
        if taught is not None:
            strayed = self._spectral(estimate, taught, estimate_power, power(taught) + 1e-6)
            scenes = scenes + self.weights.teacher * strayed
        # The root keeps a hopeless gale from outweighing the small faults of an easy scene.
        return (scenes + 0.02).sqrt()

    def _spectral(self, estimate: Tensor, clean: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
        """Error of spectra compressed by the power 0.3: 0.7 magnitude, 0.3 complex."""
        our_log, their_log = ours.log(), theirs.log()
        our_size, their_size = (0.15 * our_log).exp(), (0.15 * their_log).exp()
        inner = estimate.real * clean.real + estimate.imag * clean.imag
        misalignment = 1 - (inner + 1e-6) * (-0.5 * (our_log + their_log)).exp()
        shortfall = their_size - our_size
        error = shortfall.square() + 0.6 * our_size * their_size * misalignment
        return (error + self.weights.lost_speech * shortfall.relu().square()).mean((1, 2))

    def _pauses(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """The log of the power in excess of the target's, in frames over 100 ms from any speech.

        The margin keeps it from eroding the edges of words.
        """
        our_frames, their_frames = (each.mean(-1) / _UNIT_POWER for each in (ours, theirs))
        nearby = max_pool1d(their_frames, 2 * _PAUSE_MARGIN + 1, 1, _PAUSE_MARGIN)
        excess = ((our_frames + _INAUDIBLE) / (their_frames + _INAUDIBLE)).log().relu()
        return (excess * (nearby < _PAUSE_POWER)).mean(1)

    def _as_heard(self, ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        """Return critical-band powers at a listening level, forgiving steady colour and gain."""
        heard, meant = (
            (part @ self.critical) * 2.3e8 / part[..., 10:104].sum(-1).mean(-1)[:, None, None]
            for part in (ours, theirs)
        )
        speaking = meant.sum(-1, keepdim=True) > 1e7

        def colour(bands: Tensor) -> Tensor:
            return (bands * (speaking & (bands > 100 * self.threshold))).mean(1, keepdim=True) + 1e3

        def total(bands: Tensor) -> Tensor:
            return (bands * (bands > self.threshold)).sum(-1, keepdim=True) + 5e3

        meant = meant * (colour(heard) / colour(meant)).clamp(0.01, 100)
        gain = total(meant) / total(heard)
        gain = 0.8 * gain + 0.2 * pad(gain, (0, 0, 1, 0), value=1.0)[:, :-1]
        return heard * gain.clamp(3e-4, 5), meant

    def _disturbance(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """The audible difference in loudness, where added sound counts more than lost sound.

        It is a smooth likeness of PESQ (ITU-T P.862), and on the same scale.
        """
        heard, meant = self._as_heard(ours, theirs)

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
        frames = frames / ((meant.sum(-1)[:, None] + 1e5) / 1e7) ** 0.04
        frames = 55 * (frames / 55).tanh()
        syllables = avg_pool1d(frames**6 + 1e-9, min(20, frames.shape[-1]), 10) ** (1 / 3)
        overall = syllables.mean(-1).sqrt()
        return 0.165 * overall[:, 0] + 0.035 * overall[:, 1]

    def _colour(self, ours: Tensor, theirs: Tensor) -> Tensor:
        """The log error of the long-term spectrum, which `_disturbance` and `_envelope` forgive.

        Without it, they are best served by a thin, dull voice.
        """
        heard, meant = (
            part.mean(1) @ self.critical + 1e-3 * part.mean((1, 2))[:, None]
            for part in (ours, theirs)
        )
        errors, loudness = ((heard / meant).log().square() + 0.05).sqrt(), meant**0.25
        return (errors * loudness).sum(-1) / loudness.sum(-1)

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
        return ((1 - correlation) * count).mean((1, 2, 3)) / count.mean((1, 2, 3)).clamp(min=1)
