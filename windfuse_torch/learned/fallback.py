"""Puts the contact sensor's speech in the place of a microphone that has died.

The tracker forgets a microphone within seconds of its death, and the network would then follow it
into silence. So a slower transfer function H is kept here, from the frames in which the sensor is
voiced and the microphone works. Once the sensor has been voiced for about 0.2 s with the microphone
30 dB under H·B, H·B is added to the acoustic channel, until the microphone is heard again.

H has a form that no single loud frame can sway: the phase of the mean unit phasor of A B*, and the
geometric mean of |A| / |B|. It fades out in bins where that phasor is short.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.running import frame_decay, running_mean, running_peak
from windfuse_torch.dsp.spectral import BINS
from windfuse_torch.learned.harmonics import Harmonics
from windfuse_torch.learned.tracker import LOW_BINS, TINY, VOICE_BINS, pair_power
from windfuse_torch.sparse.products import times, times_conjugate

_TRANSFER_DECAY = frame_decay(30)
_LEVEL_DECAY = frame_decay(1)
_EVIDENCE_DECAY = frame_decay(0.25)
_LEVEL_FALL = 2**-15  # Per frame, in log power: 0.5 dB a minute.
_LEVEL_OFFSET = 50.0  # Keeps a log power positive, so that a state of zeros means "nothing yet".
_DEAD = 6.9  # In log power: 30 dB.
_SOFTEST_VOICE = 2.8  # In log power: 12 dB under the sensor's usual voice.
VOICED = 20.0  # The harmonic strength that a tenth of the frames of noise or footsteps reach.
_ENOUGH_EVIDENCE = 0.35
_LOW_COHERENCE = 0.35
_MEMORY_FRAMES = 2.0**16  # 17 minutes.


class FallbackState(NamedTuple):
    """Running statistics, each (batch, 1, ...)."""

    level: Tensor  # (1, 1): the microphone's smoothed log power
    loudest: Tensor  # (1, 1): the peak of that
    transfer: Tensor  # (3, LOW_BINS): the mean phasor, and the mean log of |A| / |B|
    voice: Tensor  # (2, 1): the weight of those means, and the sensor's mean log power
    evidence: Tensor  # (1, 1): the recent share of frames that were voiced but not heard
    recency: Tensor  # (2, 1): countdowns since the microphone was found dead, and was heard


def initial_fallback(like: Tensor, batch: int) -> FallbackState:
    """Return the state before the first frame, with the type and device of `like`."""
    shapes = (1, 1), (1, 1), (3, LOW_BINS), (2, 1), (1, 1), (2, 1)
    return FallbackState._make(like.new_zeros(batch, 1, *each) for each in shapes)


def with_fallback(
    spectra: Tensor, state: FallbackState, harmonics: Harmonics
) -> tuple[Tensor, FallbackState]:
    """Map (batch, T, channel, 2, 257) to the same, with a dead microphone filled in under 2 kHz."""
    low = spectra.detach()[..., :LOW_BINS]
    powers = pair_power(low).squeeze(-2) + TINY
    log_powers = powers.log()
    band_levels = powers[..., VOICE_BINS].mean(-1, keepdim=True).log() + _LEVEL_OFFSET
    microphone_level, sensor_level = band_levels.split(1, dim=2)

    level = running_mean(microphone_level, state.level, _LEVEL_DECAY)
    loudest = running_peak(level, state.loudest, _LEVEL_FALL)
    heard = (microphone_level > loudest - _DEAD).to(low.dtype)
    voiced = (harmonics.strength(log_powers[:, :, 1:]) > VOICED).to(low.dtype)

    weight = voiced * heard
    phasors = times_conjugate(*(low * powers.rsqrt().unsqueeze(-2)).unbind(2))
    log_ratios = 0.5 * (log_powers[:, :, :1] - log_powers[:, :, 1:])
    observed = weight * torch.cat([phasors, log_ratios], dim=2)
    transfer = running_mean(observed, state.transfer, _TRANSFER_DECAY)
    voice = running_mean(
        torch.cat([weight, weight * sensor_level], 2), state.voice, _TRANSFER_DECAY
    )
    scale = 1 / (voice[:, :, :1] + TINY)
    phasor = scale * transfer[:, :, :2]
    gain = (scale * transfer[:, :, 2:]).exp()
    inverse_rtf = gain * phasor * (pair_power(phasor) + _LOW_COHERENCE**2).rsqrt()
    predicted = times(inverse_rtf, spectra[:, :, 1, :, :LOW_BINS])

    predicted_power = pair_power(predicted.detach()[..., VOICE_BINS]).mean(-1, keepdim=True)
    predicted_level = (predicted_power + TINY).log() + _LEVEL_OFFSET
    missing = (predicted_level > microphone_level + _DEAD).to(low.dtype)
    speaking = voiced * (sensor_level > scale * voice[:, :, 1:] - _SOFTEST_VOICE).to(low.dtype)
    evidence = running_mean(speaking * missing * (1 - heard), state.evidence, _EVIDENCE_DECAY)

    # A latch without a loop over frames: whichever of the two happened last holds.
    events = torch.cat([(evidence > _ENOUGH_EVIDENCE).to(low.dtype), heard], dim=2)
    recency = running_peak(_MEMORY_FRAMES * events, state.recency, 1.0)
    dead = (recency[:, :, :1] > recency[:, :, 1:]).to(low.dtype)
    stand_in = pad((dead * predicted).unsqueeze(2), (0, BINS - LOW_BINS, 0, 0, 0, 1))
    tracked = level, loudest, transfer, voice, evidence, recency
    return spectra + stand_in, FallbackState._make(part[:, -1:] for part in tracked)
