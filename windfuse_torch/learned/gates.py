"""Gates that shut out a contact channel which would mislead the network.

The sync gate shuts when it is out of step, and two more when it is silent or copies the microphone.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.running import frame_decay, running_mean
from windfuse_torch.learned.tracker import SILENT, SLOW_DECAY, TINY, pair_power
from windfuse_torch.sparse.products import times_conjugate

LAGS = 11  # Frames either way: 176 ms.
_FIRST_BIN = 4  # 125 Hz.
_BINS = 28  # Up to 1 kHz.
_DECAY = frame_decay(3)
# How much better a far lag fits than none. Chance reaches 2, and a shifted sensor 4 or more.
_GATE_OPEN, _GATE_SHUT = 2.5, 3.5
_COPY_BANDS = 4
_COPY_BINS = 48  # In each band: 1.5 kHz.
_COPY_DECAY = frame_decay(0.15)


class TimingState(NamedTuple):
    """The running statistics of the sync gate and of the check for a copy."""

    powers: Tensor  # (batch, 1, channel, 1, bins + 1): their mean, then its weight
    past: Tensor  # (batch, LAGS, channel, 2, bins): the last frames, levelled
    moments: Tensor  # (batch, 1, channel, LAGS + 1, 2, bins): its past times the other's present
    steps: Tensor  # (batch, 1, 3, _COPY_BANDS): the turn of phase between bins, then its weight


def initial_timing(like: Tensor, batch: int) -> TimingState:
    """Return the state before the first frame, with the type and device of `like`."""
    shapes = (1, 2, 1, _BINS + 1), (LAGS, 2, 2, _BINS), (1, 2, LAGS + 1, 2, _BINS)
    return TimingState(*(like.new_zeros(batch, *each) for each in (*shapes, (1, 3, _COPY_BANDS))))


def primed_timing(spectra: Tensor) -> TimingState:
    """Return a state that knows the opening frames. Running backwards turns each lag round."""
    fresh = initial_timing(spectra, len(spectra))
    powers, _, moments, _ = in_step(spectra.flip(1), fresh)[1]
    sign = 1 - 2 * torch.arange(2, device=spectra.device)[:, None]
    return fresh._replace(powers=powers, moments=moments.flip(2) * sign)


def sounding(channel: Tensor) -> Tensor:
    """Map (batch, T, 2, 257) to (batch, T, 1, 1): 0 where it gives only zeros, and otherwise 1."""
    power = pair_power(channel[..., _FIRST_BIN : _FIRST_BIN + _BINS])
    return (power.mean(-1, keepdim=True) > SILENT**2).to(power.dtype)


def audible(spectra: Tensor, wearer: Tensor | float) -> Tensor:
    """Map (batch, T, channel, 2, 257) to (batch, T, 1, 1): 0 where the sensor gives only zeros.

    To keep the wearer alone it is always 1, and `dropout.is_dead` judges the sensor's silence.
    """
    return (sounding(spectra[:, :, 1]) + wearer).clamp(max=1)


def without_copy(spectra: Tensor, state: TimingState) -> tuple[Tensor, Tensor, TimingState]:
    """Silence the sensor where it repeats the microphone, at any gain, polarity or small delay.

    The phase between a copy and its source turns evenly from bin to bin, in every band. A real
    sensor does so only in a click.

    Returns:
        the spectra, (batch, T, channel, 2, 257); (batch, T, 1, 1) values that are 0 for a copy
        and otherwise 1; and the next state
    """
    both = spectra.detach()[..., _FIRST_BIN : _FIRST_BIN + _COPY_BANDS * _COPY_BINS + 1]
    turns = times_conjugate(*(both * (pair_power(both) + TINY**1.5).rsqrt()).unbind(2))
    steps = times_conjugate(turns[..., 1:], turns[..., :-1])
    steps = torch.cat([steps, pair_power(steps)], dim=2).unflatten(-1, (_COPY_BANDS, -1)).mean(-1)
    steps = running_mean(steps + TINY, state.steps, _COPY_DECAY)
    weight = steps[:, :, 2:] + 1e-6
    # The first few frames may be a click, so they must match more closely.
    uneven = (1 - pair_power(steps[:, :, :2] / weight)) / (0.002 + 0.15 * weight * weight)
    own = (uneven.amax(-1, keepdim=True) - 1).clamp(0, 1)
    cleared = spectra * pad(own, (0, 0, 1, 0), value=1.0).unsqueeze(-1)
    return cleared, own, state._replace(steps=steps[:, -1:])


def in_step(spectra: Tensor, state: TimingState) -> tuple[Tensor, TimingState]:
    """Return the sync gate, (batch, T, 1, 1), of (batch, T, channel, 2, 257), and the next state.

    It is 1 unless the channels are plainly more coherent two frames or more apart than in step.
    """
    low = spectra.detach()[..., _FIRST_BIN : _FIRST_BIN + _BINS]
    power = pair_power(low) + TINY
    powers = running_mean(pad(power, (0, 1), value=1.0), state.powers, SLOW_DECAY)
    levelled = low * (power + powers[..., :-1] / powers[..., -1:]).rsqrt()
    past = torch.cat([state.past, levelled], dim=1)
    windows = past.unfold(1, LAGS + 1, 1).permute(0, 1, 2, 5, 3, 4)
    others = torch.cat([levelled[:, :, 1:], levelled[:, :, :1]], dim=2).unsqueeze(3)
    moments = running_mean(times_conjugate(windows, others) + TINY, state.moments, _DECAY)
    fits = (moments * moments).flatten(-2).sum(-1).amax(2, keepdim=True)
    far = fits[..., :-2].amax(-1, keepdim=True)
    near = fits[..., -2:].amax(-1, keepdim=True)
    gate = ((_GATE_SHUT - far / (near + 1e-6)) * (1 / (_GATE_SHUT - _GATE_OPEN))).clamp(0, 1)
    return gate, TimingState(powers[:, -1:], past[:, -LAGS:], moments[:, -1:], state.steps)
