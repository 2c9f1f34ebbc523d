"""Windowed-sinc resampling that can be fed in chunks."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

LOWEST_RATE = 1_000
HIGHEST_RATE = 384_000
ZERO_CROSSINGS = 32
ROLLOFF = 0.96
KAISER_BETA = 8.0
_LARGEST_BANK = 1 << 21  # Coefficients. A larger bank of filters is not built.
# A table this large places an output so closely that the error is 70 dB down at the highest tone.
_LARGEST_TABLE = 1 << 19
_GATHERED = 1 << 17  # Samples of each channel at a time, which fit the processor's cache.


@lru_cache(maxsize=8)
def _fraction_filters(cutoff: float, rows: int, reach: int) -> np.ndarray:
    """Return (rows + 1, 2 * reach + 1) filters; row r yields what lies r / rows after a sample.

    In NumPy, so that the cache holds nothing made under one of torch's modes.
    """
    fraction = np.arange(rows + 1) / rows
    time = (np.arange(-reach, reach + 1) - fraction[:, None]) * cutoff
    inside = 1 - (time / ZERO_CROSSINGS) ** 2
    filters = np.sinc(time) * np.i0(KAISER_BETA * np.sqrt(inside.clip(0))) * (inside > 0)
    return filters / filters.sum(1, keepdims=True)


class Resampler:
    """Resamples (..., time) chunks with no shift. The edges are continued with their last value.

    It uses the filter of torchaudio's `sinc_interp_kaiser`, but keeps state between chunks and
    stays small for rates with no large common divisor.
    """

    def __init__(self, source_rate: int, target_rate: int) -> None:
        divisor = math.gcd(source_rate, target_rate)
        # Every `step` input samples give `phases` output samples.
        self.step = source_rate // divisor
        self.phases = target_rate // divisor
        wider = max(1, source_rate / target_rate)
        self.reach = (
            0 if source_rate == target_rate else math.ceil(ZERO_CROSSINGS * wider / ROLLOFF)
        )
        # Each phase has its own filter, or at an odd rate takes the nearest of fewer.
        self.rows = min(self.phases, _LARGEST_TABLE // (2 * self.reach + 1))
        self.pending: Tensor | None = None
        self.filters: Tensor | None = None
        self.received = self.produced = self.dropped = 0

    def process(self, chunk: Tensor, last: bool = False) -> Tensor:
        """Return what is ready; with `last`, all the rest of ceil(samples * ratio)."""
        if not self.reach or (self.pending is None and not chunk.shape[-1]):
            return chunk
        if self.pending is None:
            self.pending = chunk[..., :1].expand(*chunk.shape[:-1], self.reach)
        self.received += chunk.shape[-1]
        pending = torch.cat([self.pending, chunk], dim=-1)
        if last:
            edge = pending[..., -1:].expand(*chunk.shape[:-1], self.reach)
            pending = torch.cat([pending, edge], dim=-1)
        covered = self.received if last else max(0, self.received - self.reach)
        count = -(-covered * self.phases // self.step) - self.produced
        result = self._filter(pending, count) if count > 0 else chunk[..., :0]
        self.produced += result.shape[-1]
        used = self.produced * self.step // self.phases - self.dropped
        self.pending = pending[..., used:]
        self.dropped += used
        return result

    def _filters_for(self, outputs: Tensor, like: Tensor) -> Tensor:
        """Return the filter of each of these outputs, (outputs, 2 * reach + 1)."""
        if self.filters is None:
            cutoff = ROLLOFF * min(1, self.phases / self.step)
            table = _fraction_filters(cutoff, self.rows, self.reach)
            self.filters = torch.from_numpy(table).to(like)
        places = outputs * self.step % self.phases
        return self.filters.index_select(0, (places * self.rows + self.phases // 2) // self.phases)

    def _filter(self, pending: Tensor, count: int) -> Tensor:
        width = 2 * self.reach + 1
        device = pending.device
        if count < 4 * self.phases + 256 or self.phases * (self.step + width) > _LARGEST_BANK:
            # Along any axis but the first, `index_select` would copy all the windows.
            windows = pending.flatten().unfold(0, width, 1)
            starts = torch.arange(0, pending.numel(), pending.shape[-1], device=device)[:, None]
            indices = torch.arange(self.produced, self.produced + count, device=device)
            pieces = []
            for index in indices.split(_GATHERED // width):
                places = starts + index * self.step // self.phases - self.dropped
                chosen = windows.index_select(0, places.flatten()).view(*places.shape, width)
                pieces.append(chosen.mul_(self._filters_for(index, pending)).sum(-1))
            return torch.cat(pieces, dim=-1).view(*pending.shape[:-1], count)
        # Long runs go through one strided convolution, with a channel for each output of a period.
        outputs = self.phases * -(-16 // self.phases)
        stride = outputs * self.step // self.phases
        periods = -(-count // outputs)
        index = torch.arange(self.produced, self.produced + outputs, device=device)
        columns = (index * self.step // self.phases - self.dropped)[:, None]
        bank = pending.new_zeros(outputs, stride + width).scatter(
            1,
            columns + torch.arange(width, device=device),
            self._filters_for(index, pending),
        )
        flat = pending.reshape(-1, 1, pending.shape[-1])
        flat = pad(flat, (0, periods * stride + width - flat.shape[-1]))
        result = conv1d(flat, bank[:, None], stride=stride).mT.flatten(1)
        return result[:, :count].reshape(*pending.shape[:-1], count)


def resample(waveform: Tensor, source_rate: int, target_rate: int) -> Tensor:
    """Resample (..., time).

    >>> resample(torch.ones(441), 44_100, 16_000).shape
    torch.Size([160])
    """
    return Resampler(source_rate, target_rate).process(waveform, last=True)
