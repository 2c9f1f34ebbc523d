"""Tells a contact sensor that has died from one whose wearer is silent.

A working sensor has a noise floor, to which it returns in every pause. A dead one gives zeros, or
falls far under that floor at once. It counts as dead until it has risen again for a while.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.running import frame_decay, running_mean, running_peak
from windfuse_torch.learned.tracker import SILENT, TINY, VOICE_BINS, pair_power

_DEPTH_OFFSET = 60.0  # Keeps a negated log power positive, so that zeros mean "nothing yet".
_FLOOR_RISE = 2**-7  # Per frame, in log power: 2 dB a second.
_USUAL_DECAY = frame_decay(1)
_SETTLED = 0.8  # The weight of that mean after 1.6 s, in which most talkers have paused.
_FALL = 3.45  # In log power: 15 dB.
_RISE = 2.3  # 10 dB.
_EVIDENCE_DECAY = frame_decay(0.1)
_ENOUGH_EVIDENCE = 0.7  # Eight frames in a row.
_MEMORY_FRAMES = 2.0**23  # 37 hours.


class DropoutState(NamedTuple):
    """Running statistics, each (batch, 1, ...)."""

    floor: Tensor  # (1, 1): the peak of the negated log power
    usual: Tensor  # (2, 1): its mean, and the weight of that
    evidence: Tensor  # (2, 1): the recent share of frames far under the floor, and over it
    recency: Tensor  # (2, 1): countdowns since the sensor fell, and since it rose


def initial_dropout(like: Tensor, batch: int) -> DropoutState:
    """Return the state before the first frame, with the type and device of `like`."""
    return DropoutState._make(like.new_zeros(batch, 1, rows, 1) for rows in (1, 2, 2, 2))


def is_dead(sensor: Tensor, state: DropoutState) -> tuple[Tensor, DropoutState]:
    """Map (batch, T, 2, 257) to (batch, T, 1, 1), which is 1 where it is dead, and otherwise 0."""
    power = pair_power(sensor.detach()[..., VOICE_BINS]).mean(-1, keepdim=True)
    sounding = (power > SILENT**2).to(power.dtype)
    depth = sounding * (_DEPTH_OFFSET - (power + TINY).log())
    floor = running_peak(depth, state.floor, _FLOOR_RISE)
    observed = sounding * pad(floor, (0, 0, 0, 1), value=1.0) + TINY
    usual = running_mean(observed, state.usual, _USUAL_DECAY)
    total, weight = usual.split(1, dim=2)

    fallen = (weight * (depth - _FALL) > total).to(power.dtype) * (weight > _SETTLED).to(
        power.dtype
    )
    risen = sounding * (floor > depth + _RISE).to(power.dtype)
    evidence = running_mean(torch.cat([fallen, risen], 2) + TINY, state.evidence, _EVIDENCE_DECAY)
    # A latch without a loop over frames: whichever of the two happened last holds.
    events = (evidence > _ENOUGH_EVIDENCE).to(power.dtype)
    recency = running_peak(_MEMORY_FRAMES * events, state.recency, 1.0)
    dead = (recency[:, :, :1] > recency[:, :, 1:]).to(power.dtype).maximum(1 - sounding)
    return dead, DropoutState._make(part[:, -1:] for part in (floor, usual, evidence, recency))
