"""Frame-by-frame comparison of the speech in one channel with the output.

With S the power spectrogram of the channel's speech and Y that of the output's, the retained share

    Σ min(S, Y) / Σ S

is taken over all bins and half a second. It is the level at which the speech comes out. Since it
is taken bin by bin, a second talker in the output does not hide the loss of the first.

Estimating S and Y takes a network. So it runs only where the plain signals suggest a loss: where
the channel is voiced, and most of its harmonics are weaker in the output.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.recordings.roles.cues import moving_average
from windfuse_torch.recordings.speech_estimates import (
    SPEECH_BINS,
    TINY,
    estimate_speech,
    spectrogram,
    voicing,
)

FRAMES_PER_SECOND = SAMPLE_RATE / HOP
STRETCH_FRAMES = 31  # Half a second, over which levels are compared.

_FEWEST_VOICED = 5  # Frames in a stretch. Wind rarely has more than 3, and speech about 20.
_DELAY_FRAMES = 5  # Spectrograms are smoothed over 80 ms, since sound reaches microphones apart.
_PEAK_BINS = 9  # A harmonic is a peak over the mean of so many bins.
_LOWEST_PEAK = 1e-3  # Of the frame's strongest bin.
_MOST_PEAKS = 0.6
_CONTEXT_FRAMES = 62  # What the network hears on either side of a suspected loss.
_DEEPEST_SPEECH = 10 ** (-15 / 10)  # Of the channel's sound. Less may be the network's residue.
# A voice that lies deep in the noise, and far under the loudest that the output has had from the
# channel, is background. This bounds the product of those two shares.
_FAINTEST_SPEECH = 10 ** (-14 / 10)
_FORGETTING = 10 ** (-0.1 / 10)  # Of that loudest level, per second.


class Comparison:
    """A few seconds of one channel beside the output, both (time,) at 16 kHz.

    Attributes:
        sound: (T,) the channel's power above its steady noise
        output: (T,) the output's power
        voiced: (T,) whether the channel has a pitch
    """

    def __init__(self, channel: Tensor, output: Tensor) -> None:
        self._waveforms = torch.stack([channel, output])
        self._powers = spectrogram(self._waveforms)
        self._above_floor, self.voiced = voicing(self._powers[0])
        self.sound = self._above_floor[SPEECH_BINS].sum(0)
        self.output = self._powers[1, SPEECH_BINS].sum(0)
        self._smoothed = moving_average(self._powers[:, SPEECH_BINS], _DELAY_FRAMES)

    def loudest_retained(self) -> float:
        """Return the highest power that channel and output have in common over a stretch."""
        return float(over_stretch(self._smoothed.amin(0).sum(0)).max())

    def suspects(self, least_share: float) -> Tensor:
        """Return a (T,) mask of where the output seems to lack the channel's voice."""
        channel = self._powers[0, SPEECH_BINS]
        logs = (channel + TINY).log().mT
        prominence = (logs - moving_average(logs, _PEAK_BINS)).mT
        audible = self._above_floor[SPEECH_BINS] > 0
        audible &= channel > _LOWEST_PEAK * channel.amax(0)
        peaks = (prominence - 0.5).relu() * audible
        weaker = self._smoothed[1] < least_share * self._smoothed[0]
        lacking = (peaks * weaker).sum(0) > _MOST_PEAKS * peaks.sum(0)
        return sustained(self.voiced & lacking)

    def confirmed(self, suspected: Tensor, least_share: float, loudest: float) -> Tensor:
        """Return the `suspected` frames, (T,), in which the network finds speech to be lost."""
        if not suspected.any():
            return suspected
        frames = suspected.nonzero()[:, 0]
        first = max(0, int(frames[0]) - _CONTEXT_FRAMES)
        end = int(frames[-1]) + _CONTEXT_FRAMES
        powers = self._speech_powers(slice(first * HOP, end * HOP))
        margins = first, len(suspected) - first - powers.shape[-1]
        speech = pad(powers[0].sum(0), margins)
        retained = pad(powers.amin(0).sum(0), margins)
        level = over_stretch(speech)
        lost = over_stretch(retained) < least_share * level
        clarity = (level / over_stretch(self.sound)).clamp(max=1)
        significant = (clarity > _DEEPEST_SPEECH) & (clarity * level > _FAINTEST_SPEECH * loudest)
        # The stretches reach into the silence around the speech, which is no part of the loss.
        return suspected & lost & significant & (speech > 0.1 * level)

    def _speech_powers(self, samples: slice) -> Tensor:
        """Return the smoothed spectrograms S and Y, (2, F, T), of those samples."""
        powers = spectrogram(estimate_speech(self._waveforms[:, samples]))
        return moving_average(powers[:, SPEECH_BINS], _DELAY_FRAMES)


class LoudestRetained:
    """For each channel, the loudest sound that the output has lately had from it.

    Voices far below that level are background, which the model may remove.
    """

    def __init__(self) -> None:
        self._levels: dict[int, tuple[float, float]] = {}  # Each power with its time.

    def update(self, channel: int, comparison: Comparison, seconds: float) -> float:
        """Take a comparison made at this time, and return the power."""
        level, time = self._levels.get(channel, (0, seconds))
        level = max(level * math.pow(_FORGETTING, seconds - time), comparison.loudest_retained())
        self._levels[channel] = level, seconds
        return level


def over_stretch(values: Tensor) -> Tensor:
    """Average (T,) values over the half second around each frame."""
    return moving_average(values[None], STRETCH_FRAMES)[0]


def sustained(frames: Tensor) -> Tensor:
    """Mark the stretches in which a (T,) mask holds too often for chance."""
    counts = avg_pool1d(frames[None].float(), STRETCH_FRAMES, 1, STRETCH_FRAMES // 2)[0]
    return counts * STRETCH_FRAMES > _FEWEST_VOICED - 0.5
