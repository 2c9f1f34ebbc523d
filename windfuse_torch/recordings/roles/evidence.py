"""The channel classifier, and the sum of its evidence over a recording, in flat memory."""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from windfuse_torch.dsp.resampling import Resampler
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE, power
from windfuse_torch.recordings.roles.cues import SEGMENT, SHORTEST, WINDOW, measure
from windfuse_torch.storage import ASSETS, read_tensors

CLASSIFIER = ASSETS / "roles" / "judge.safetensors"
_COPY_FRAME = 4096  # So long that a copy 10 ms late is still coherent.
_COPY_BINS = slice(32, 896, 16)  # 125 Hz to 3.5 kHz.
_COPY_COHERENCE = 0.97
_COPY_RIPPLE = 0.7  # dB: the standard deviation over frequency of a copy's level ratio.
_COPY_SURPLUS = 10  # dB. A channel that is ever so far over its usual ratio outlasts the other.
_SPOKEN_SHARE = 0.01  # Of the power of a segment's loudest frame.
_LARGEST_ODDS = 20
_LEAST_WEIGHT = 0.05  # Of the evidence from a pair of channels that share no voice.


class Odds(NamedTuple):
    """Log odds. Those with two axes, [i, j], are about channel j beside the microphone i."""

    speech: Tensor  # Someone speaks in it.
    sensor: Tensor  # It is a contact sensor, not a microphone.
    nearer: Tensor  # It is a microphone that hears some talker louder than i does.
    apart: Tensor  # Its talker is not in i, or far out of step there.


class Findings(NamedTuple):
    """What is known of a recording's channels, from the classifier and from measurements."""

    odds: Odds
    sounding: list[bool]  # Whether a channel's samples ever changed.
    levels: Tensor  # In dB.
    copies: Tensor  # [i, j]: whether they differ only in gain, polarity and a small delay.


def classifier_network(cues: int) -> nn.Sequential:
    """Return an untrained perceptron from the `cues` features of a pair to the four `Odds`."""
    layers = nn.Linear(cues, 96), nn.SiLU(), nn.Linear(96, 48), nn.SiLU()
    return nn.Sequential(*layers, nn.Linear(48, len(Odds._fields)))


@cache
def _classifier() -> nn.Sequential:
    """Return the shipped channel classifier."""
    weights = read_tensors(CLASSIFIER)[0]
    with torch.device("meta"):
        network = classifier_network(weights["0.weight"].shape[1])
    network.load_state_dict(weights, assign=True)
    return network.requires_grad_(False)


class Evidence:
    """Sums up what the classifier says of each segment of 5 s."""

    def __init__(self, channels: int, rate: int) -> None:
        self._resampler = Resampler(rate, SAMPLE_RATE)
        self._recent = torch.zeros(channels, 0)
        self._unclassified = 0
        self._first: Tensor | None = None
        self.sounding = torch.zeros(channels, dtype=torch.bool)
        self._sums = _sums(self._recent)

    def add(self, block: Tensor) -> None:
        """Take the next (channels, samples)."""
        if not block.shape[-1]:
            return
        self._first = block[:, :1].clone() if self._first is None else self._first
        self.sounding |= (block != self._first).any(-1)
        # Resampled, an offset would turn into a faint tone.
        narrow = self._resampler.process(block - self._first)
        self._recent = torch.cat([self._recent, narrow], dim=-1)
        self._unclassified += narrow.shape[-1]
        while self._unclassified >= SEGMENT:
            segment = self._recent[:, -self._unclassified :][:, :SEGMENT]
            self._sums = self._sums.plus(_sums(segment))
            self._unclassified -= SEGMENT
        self._recent = self._recent[:, -SEGMENT:]

    def findings(self, restored: Iterable[tuple[int, int]] = ()) -> Findings:
        """Sum up the evidence. The pairs in `restored` are known to be a channel and its copy."""
        sums = self._sums.plus(_sums(self._recent)) if self._unclassified else self._sums
        # One plain word counts, but the more segments there are, the plainer it has to be.
        speech, nearer = (
            (each / sums.segments.clamp_min(1)).log().float() for each in (sums.speech, sums.nearer)
        )
        sensor, apart = (each[0] / (each[1] + 1e-3) for each in (sums.sensor, sums.apart))
        powers = sums.cross.diagonal(0, 1, 2).real + 1e-30
        coherence = (power(sums.cross) / (powers[:, None] * powers[..., None])).mean(0)
        ratios = 10 * (powers[:, None] / powers[..., None]).log10()
        levels = 10 * powers.sum(0).log10()
        # A talker whom only one of them hears may be too brief to lower the coherence.
        own = (nearer > 0) & (levels < levels[:, None] + 1)
        own |= 10 * sums.surplus.log10() > levels - levels[:, None] + _COPY_SURPLUS
        alike = (coherence > _COPY_COHERENCE) & (ratios.std(0) < _COPY_RIPPLE)
        for channel, copy in restored:
            alike[channel, copy] = alike[copy, channel] = True
        copies = alike & ~own & ~own.T
        odds = Odds(speech, sensor, nearer, apart)
        return Findings(odds, self.sounding.tolist(), levels, copies)


class _Sums(NamedTuple):
    """The statistics of some segments, in a form that can be added up."""

    segments: Tensor
    speech: Tensor  # The sum of the odds, not of their logarithms.
    nearer: Tensor
    sensor: Tensor  # Of weighted log odds, stacked on the weights.
    apart: Tensor
    cross: Tensor  # Cross-spectra, (bins, channels, channels)
    surplus: Tensor  # [i, j]: the highest ratio of j's power to i's while j speaks; not a sum.

    def plus(self, other: "_Sums") -> "_Sums":
        sums = _Sums._make(own + more for own, more in zip(self, other, strict=True))
        return sums._replace(surplus=self.surplus.maximum(other.surplus))


def _sums(segment: Tensor) -> _Sums:
    """Classify and measure one segment, (channels, time) at 16 kHz."""
    count, samples = segment.shape
    centred = segment - segment.mean(-1, keepdim=True)
    frames = pad(centred, (0, max(0, _COPY_FRAME - samples))).unfold(
        -1, _COPY_FRAME, _COPY_FRAME // 2
    )
    frames = frames * torch.hann_window(_COPY_FRAME)
    spectra = torch.fft.rfft(frames)[..., _COPY_BINS].permute(2, 0, 1).to(torch.complex128)
    classified = samples >= SHORTEST and count > 1 and bool(centred.any())
    odds = torch.full((count, count, len(Odds._fields)), -math.inf)
    if classified:  # The cues take whole windows, and the newest sound matters most.
        odds = _classifier()(measure(segment[:, (samples - HOP) % (WINDOW * HOP) :]))
    speech, sensor, nearer, apart = odds.clamp(-_LARGEST_ODDS, _LARGEST_ODDS).unbind(-1)
    others = 1 - torch.eye(count)
    speech = (speech * others).sum(0) / max(1, count - 1)
    spoken = speech.sigmoid() * others * samples / SEGMENT
    # A channel shows its kind best beside one that hears the same voice.
    weights = spoken * (_LEAST_WEIGHT + speech.sigmoid()[:, None] * (-apart).sigmoid())
    powers = power(spectra).sum(0) + 1e-30
    speaking = (powers > _SPOKEN_SHARE * powers.amax(-1, keepdim=True)) & (speech[:, None] > 0)
    return _Sums(
        torch.tensor(float(classified)),
        speech.double().exp(),
        nearer.double().exp() * others,
        torch.stack([sensor * weights, weights]).sum(1),
        torch.stack([apart * spoken, spoken]),
        spectra @ spectra.mH,
        (speaking * powers / powers[:, None]).amax(-1),
    )
