"""A spectrogram of bounded size, for audio of any length."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.spectral import power

_MOST_COLUMNS = 2000
_HOP_SECONDS = 0.016


class Overview:
    """Accumulates a power spectrogram. When its columns run out, neighbours are merged in pairs."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.samples = 0
        self.hop = round(_HOP_SECONDS * rate)
        self.pending = torch.zeros(self.hop)
        self.columns = torch.zeros(_MOST_COLUMNS, self.hop + 1)
        self.frames = 0
        self.frames_per_column = 1

    def add(self, block: Tensor) -> Tensor:
        """Take in a (time,) block, and hand it on."""
        self.samples += len(block)
        self._analyse(torch.cat([self.pending, block]))
        return block

    def _analyse(self, samples: Tensor) -> None:
        count = len(samples) // self.hop - 1
        self.pending = samples[count * self.hop :]
        if not count:
            return
        frames = samples.unfold(0, 2 * self.hop, self.hop) * torch.hann_window(2 * self.hop)
        while self.frames + count > _MOST_COLUMNS * self.frames_per_column:
            halved = self.columns[::2] + self.columns[1::2]
            self.columns = pad(halved, (0, 0, 0, len(halved)))
            self.frames_per_column *= 2
        column = (self.frames + torch.arange(count)) // self.frames_per_column
        self.columns.index_add_(0, column, power(torch.fft.rfft(frames)))
        self.frames += count

    def powers(self) -> Tensor:
        """Return the mean power in each bin and column, (bins, columns)."""
        used = max(1, -(-self.frames // self.frames_per_column))
        return self.columns[:used].T / self.frames_per_column
