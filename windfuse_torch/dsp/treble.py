"""One gain per frame for all that lies above 8 kHz, where the methods do not work."""

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.dsp.running import frame_decay, running_mean
from windfuse_torch.dsp.spectral import SAMPLE_RATE

TOP_BAND = slice(192, 240)  # 6 to 7.5 kHz
FLOOR_DECAY = frame_decay(0.8)
_LEAST_WEIGHT = 0.01  # Of a frame of speech, in the mean that gives the noise floor.
_FLOOR_BIAS = 0.04  # Over _LEAST_WEIGHT, this is 4 in log power: 17 dB.


def top_gain(enhanced: Tensor, noisy: Tensor) -> Tensor:
    """Return the amplitude gain that turned the top band's `noisy` power into the `enhanced`."""
    return (enhanced / (noisy + 1e-20)).clamp(1e-12, 1).sqrt()


def treble_filter(rate: int) -> np.ndarray:
    """Return a high-pass at 8 kHz, 1 ms long."""
    time = np.arange(-(rate // 2000), rate // 2000 + 1)
    low = np.sinc(time * SAMPLE_RATE / rate) * np.kaiser(len(time), 7)
    return np.asarray((time == 0) - low / low.sum())


def speech_share(treble: Tensor, gain: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of the treble that lies over its noise floor, and the next state.

    The floor is a geometric mean over the frames whose top band was removed. Where none is, it
    settles 17 dB under the mean of all.

    Args:
        treble: (batch, T) powers above 8 kHz
        gain: (batch, T), from `top_gain`
        state: (batch, 1, 2), zeros at first
    """
    logs = (treble.clamp(min=0) + 1e-20).log()
    weight = (1 - gain).square().square() + _LEAST_WEIGHT
    observed = torch.stack([weight, weight * logs - _FLOOR_BIAS], dim=-1)
    means = running_mean(observed, state, FLOOR_DECAY)
    log_floor = means[..., 1] / means[..., 0]
    return 1 - (log_floor - logs).clamp(max=0).exp(), means[:, -1:]
