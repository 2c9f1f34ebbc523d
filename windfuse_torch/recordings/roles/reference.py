"""Chooses, among the microphones on one talker, the one whose speech is cleanest."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.recordings.speech_estimates import (
    SPEECH_BINS,
    TINY,
    estimate_speech,
    spectrogram,
    voicing,
)

_STRETCH_FRAMES = 16  # A quarter of a second.
_TREBLE_BIN = 64  # 2 kHz
_PAUSE_QUANTILE = 0.15
# In dB.
_HIGHER_CONTRAST = 5  # With less, the network is not asked.
_LOWEST_SNR = -15  # Beyond these two, the estimate says little.
_HIGHEST_SNR = 25
_CLEANER = 8  # The combiner makes up for a smaller difference.
_HIGHEST_GAIN = 20
_SMALLEST_GAIN = 2
_DULLER = 6  # A microphone with so much less treble is sheltered because it is muffled.
_OTHER_VOICE = 9  # A stretch whose level ratio is so far from the usual one has another talker.
_MOST_OTHER_VOICE = 0.15  # As a share of either microphone's speech.


class Powers(NamedTuple):
    """What a channel holds in each stretch of an excerpt, (stretches,)."""

    speech: Tensor
    treble: Tensor  # The speech from 2 to 4 kHz.
    noise: Tensor


class Excerpt:
    """A few seconds of all channels, (channels, time) at 16 kHz. Each is measured on demand."""

    def __init__(self, samples: Tensor) -> None:
        self._samples = samples
        self._contrasts: dict[int, float] = {}
        self._powers: dict[int, Powers] = {}

    def contrast(self, channel: int) -> float:
        """Return how far the voiced frames lie over the pauses, in dB: a rough but quick SNR."""
        if channel not in self._contrasts:
            powers = spectrogram(self._samples[channel])
            frames = powers[SPEECH_BINS].sum(0) + TINY
            voiced = frames[voicing(powers)[1]]
            ratio = voiced.median() / frames.quantile(_PAUSE_QUANTILE) if len(voiced) else 1
            self._contrasts[channel] = 10 * math.log10(ratio)
        return self._contrasts[channel]

    def powers(self, channels: Sequence[int]) -> list[Powers]:
        """Measure these channels with the network."""
        if new := [channel for channel in channels if channel not in self._powers]:
            samples = self._samples[new]
            estimates = estimate_speech(samples)
            speech, noise = spectrogram(torch.stack([estimates, samples - estimates])).double()
            bands = speech[:, SPEECH_BINS], speech[:, _TREBLE_BIN:], noise[:, SPEECH_BINS]
            frames = torch.stack([band.sum(1) for band in bands], dim=1) + TINY
            sums = torch.stack([each.sum(-1) for each in frames.split(_STRETCH_FRAMES, -1)], -1)
            self._powers |= {c: Powers(*each) for c, each in zip(new, sums, strict=True)}
        return [self._powers[channel] for channel in channels]


def cleanest(microphones: Sequence[int], excerpts: Sequence[Excerpt]) -> tuple[int, float]:
    """Return the best reference, and the gain that gives it the level of the first microphone.

    The first stays unless another hears the same speech, as brightly, at a plainly higher SNR.
    """
    if len(microphones) < 2 or not excerpts:
        return microphones[0], 1.0
    contrasts = {c: fmean(excerpt.contrast(c) for excerpt in excerpts) for c in microphones}
    least = contrasts[microphones[0]] + _HIGHER_CONTRAST
    microphones = [microphones[0], *(c for c in microphones[1:] if contrasts[c] > least)]
    if len(microphones) < 2:
        return microphones[0], 1.0
    by_channel = list(zip(*(excerpt.powers(microphones) for excerpt in excerpts), strict=True))
    snrs = [fmean(map(_snr, powers)) for powers in by_channel]
    joined = [Powers(*map(torch.cat, zip(*powers, strict=True))) for powers in by_channel]
    for index in sorted(range(1, len(microphones)), key=snrs.__getitem__, reverse=True):
        first = joined[0]
        rival = joined[index]
        gain = _decibels(first.speech, rival.speech)
        bright = _decibels(first.treble, rival.treble) < gain + _DULLER
        cleaner = snrs[index] > snrs[0] + _CLEANER
        if cleaner and bright and gain < _HIGHEST_GAIN and _same_talker(first, rival, gain):
            # Whole decibels, since in a pipe each new gain starts a new stream.
            return microphones[index], 10 ** (round(gain) / 20) if gain > _SMALLEST_GAIN else 1.0
    return microphones[0], 1.0


def _decibels(powers: Tensor, others: Tensor) -> float:
    return 10 * math.log10(powers.sum() / others.sum())


def _snr(powers: Powers) -> float:
    return min(max(_decibels(powers.speech, powers.noise), _LOWEST_SNR), _HIGHEST_SNR)


def _same_talker(first: Powers, rival: Powers, usual_ratio: float) -> bool:
    """Whether the ratio of the two microphones' speech stays near its usual value, in dB."""
    deviations = 10 * (first.speech / rival.speech).log10() - usual_ratio
    apart = deviations.abs() > _OTHER_VOICE
    shares = (each.speech[apart].sum() / each.speech.sum() for each in (first, rival))
    return bool(max(shares) < _MOST_OTHER_VOICE)
