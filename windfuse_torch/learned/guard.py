"""Takes the combiner out where it would cancel a part of the voice.

The combiner models the voice by one transfer function for each band. That fails in a reverberant
room, for a second talker, and for seconds after the other microphone has died. What it removes then
has the voice's harmonics, which wind has not. A whisper has none either, so a death is also told by
the other microphone's level.
"""

import torch
from torch import Tensor

from windfuse_torch.dsp.running import frame_decay, running_mean, running_peak
from windfuse_torch.learned.dropout import initial_dropout, is_dead
from windfuse_torch.learned.fallback import VOICED
from windfuse_torch.learned.filter import PRIMING_FRAMES
from windfuse_torch.learned.harmonics import Harmonics
from windfuse_torch.learned.tracker import LOW_BINS, TINY, pair_power

_LEAK_DECAY = frame_decay(4)
# How well the voice's comb fits what is removed, against how well it fits what stays.
_LEAK_OPEN, _LEAK_SHUT = 0.18, 0.26
_WEAKER = 10 ** (-5 / 10)
_MOST_PEAKS = 0.6
_LOSS_DECAY = frame_decay(0.08)
_ENOUGH_LOSS = 0.4  # Three frames in a row.
_RECOVERY = 1 / 32  # Per frame. The combiner stays out for half a second, and returns over another.


class VoiceGuard:
    """Fades one signal between its own frames and the combined ones.

    A slow measure follows how much of the voice leaks into what is removed, and a fast one catches
    a voice that is suddenly cancelled. Unless it is `live`, the first starts from the opening 4 s.
    `like`, (batch, ...), gives the batch size, the type and the device.
    """

    def __init__(self, like: Tensor, live: bool) -> None:
        self._harmonics = Harmonics(LOW_BINS).to(like)
        self._primed = live
        self._leak = like.new_zeros(len(like), 1, 2)
        self._loss = like.new_zeros(len(like), 1, 1)
        self._hold = like.new_zeros(len(like), 1, 1)
        self._dropout = initial_dropout(like, len(like))

    def __call__(self, own: Tensor, other: Tensor, combined: Tensor) -> Tensor:
        """Map two microphones and their combination, each (batch, T, 2, 257), to one."""
        dead, self._dropout = is_dead(other, self._dropout)
        low = [each[..., :LOW_BINS] for each in (own, combined)]
        powers = pair_power(torch.stack([*low, low[0] - low[1]])).squeeze(-2) + TINY
        logs = powers.log()
        peaks = self._harmonics.peaks(logs)
        own_fits, kept_fits, removed_fits = peaks @ self._harmonics.combs
        leaking = self._leaking(kept_fits, removed_fits)

        weights = peaks[0].relu()
        weaker = (weights * (powers[1] < _WEAKER * powers[0])).sum(-1, keepdim=True)
        voiced = own_fits.amax(-1, keepdim=True) > VOICED
        lost = voiced & (weaker > _MOST_PEAKS * weights.sum(-1, keepdim=True))
        loss = running_mean(lost.to(own.dtype) + TINY, self._loss, _LOSS_DECAY)
        hold = running_peak(2 * (loss > _ENOUGH_LOSS).to(own.dtype), self._hold, _RECOVERY)
        self._loss, self._hold = loss[:, -1:], hold[:, -1:]
        return combined.lerp(own, leaking.maximum(hold).clamp(0, 1).unsqueeze(-1).maximum(dead))

    def _leaking(self, kept_fits: Tensor, removed_fits: Tensor) -> Tensor:
        """Map (batch, T, pitches) to (batch, T, 1), from 0 with no leak to 1 with a plain one."""
        strength, pitch = kept_fits.max(-1, keepdim=True)
        leak = removed_fits.gather(-1, pitch) / strength.clamp(min=VOICED)
        observed = (strength > VOICED) * torch.cat([torch.ones_like(leak), leak], dim=-1) + TINY
        if not self._primed:
            self._leak = observed[:, :PRIMING_FRAMES].mean(1, keepdim=True)
            self._primed = True
        means = running_mean(observed, self._leak, _LEAK_DECAY)
        self._leak = means[:, -1:]
        return (means[..., 1:] / (means[..., :1] + 1e-3) - _LEAK_OPEN) / (_LEAK_SHUT - _LEAK_OPEN)
