"""Finds steady tones above 8 kHz, such as the whine of a screen or a power supply.

The methods work under 8 kHz, and the treble only follows their gain, so a tone there would pass
with every word. It is a bin whose mean log power stands far over the bins on both sides of it.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from windfuse_torch.dsp.running import running_mean
from windfuse_torch.dsp.spectral import SAMPLE_RATE, inverse_rfft, power

_LONGEST_HOP_SECONDS = 0.008  # Two hops fit into the delay that a stream has anyway.
_MEAN_SECONDS = 1.0
_SKIRT, _FLANK = 3, 4  # Bins on each side that belong to a tone, and that it is compared with.
_PROMINENCE = 1.8  # In log power: 8 dB.
_SPREAD = 4.0  # What chance adds to the prominence in one frame. It falls with the root of more.


class ToneFinder:
    """Gives the tones of one stream, as samples to subtract. `like` gives the type and device."""

    def __init__(self, rate: int, like: Tensor) -> None:
        self.hop = 1 << int(rate * _LONGEST_HOP_SECONDS).bit_length() - 1
        frame = 2 * self.hop
        self.window = torch.hann_window(frame, dtype=like.dtype, device=like.device).sqrt()
        self.first_bin = frame * SAMPLE_RATE // (2 * rate) - _FLANK
        self.decay = 1 - self.hop / rate / _MEAN_SECONDS
        self.unframed: Tensor | None = None
        self.overlap: Tensor | None = None
        self.means = like.new_zeros(1, 1, self.hop + 2 - self.first_bin)

    def process(self, samples: Tensor, last: bool) -> Tensor:
        """Map (batch, time) to the (batch, time') tones that are ready, under 16 ms behind."""
        earlier = pad(samples[:, :0], (self.hop, 0)) if self.unframed is None else self.unframed
        samples = pad(torch.cat([earlier, samples], dim=-1), (0, 2 * self.hop * last))
        count = samples.shape[-1] // self.hop - 1
        self.unframed = samples[:, count * self.hop :]
        if not count:
            return samples[:, :0]
        frames = samples.unfold(-1, len(self.window), self.hop) * self.window
        treble = torch.fft.rfft(frames)[..., self.first_bin :]
        tones = pad(treble * self._mask(power(treble.detach())), (self.first_bin, 0))
        starts, ends = (inverse_rfft(tones, len(self.window)) * self.window).chunk(2, dim=-1)
        overlap, self.overlap = self.overlap, ends[:, -1:]
        if overlap is None:  # The first half frame lies before the signal.
            return (starts[:, 1:] + ends[:, :-1]).flatten(1)
        return (starts + torch.cat([overlap, ends[:, :-1]], dim=1)).flatten(1)

    def _mask(self, powers: Tensor) -> Tensor:
        """Map (batch, T, bins) to values from 0 to 1, which are 1 around each tone."""
        total = powers.sum(-1, keepdim=True)
        sounding = (total > 0).to(powers.dtype)
        logs = (powers + 1e-7 * total + 1e-30).log()
        observed = torch.cat([sounding, sounding * logs], dim=-1)
        means = running_mean(observed, self.means.expand(len(powers), -1, -1), self.decay)
        self.means = means[:, -1:]
        weight = means[..., :1] + 1e-12
        levels = means[..., 1:] / weight

        reach = _SKIRT + _FLANK
        flanks = avg_pool1d(pad(levels, (reach, reach), mode="replicate"), _FLANK, 1)
        bins = levels.shape[-1]
        prominence = levels - flanks[..., :bins].maximum(flanks[..., -bins:])
        chance = _SPREAD * ((1 - self.decay) / weight).sqrt()
        peaks = (prominence - chance - _PROMINENCE).clamp(0, 1)
        return max_pool1d(peaks, 2 * _SKIRT + 1, 1, _SKIRT)
