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
_GATHERED_OUTPUTS = 4096  # At a time, which bounds the memory where there is no bank.


@lru_cache(maxsize=8)
def _phase_filters(step: int, phases: int, reach: int) -> np.ndarray:
    """Return (phases, 2 * reach + 1) filters; row p yields the output p * step / phases in.

    In NumPy, so that the cache holds nothing made under one of torch's modes.
    """
    cutoff = ROLLOFF * min(1, phases / step)
    fraction = np.arange(phases) * step % phases / phases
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

    def phase_filters(self) -> np.ndarray:
        """Return the polyphase filters, (phases, 2 * reach + 1)."""
        return _phase_filters(self.step, self.phases, self.reach)

    def _filter(self, pending: Tensor, count: int) -> Tensor:
        if self.filters is None:
            self.filters = torch.from_numpy(self.phase_filters()).to(pending)
        width = 2 * self.reach + 1
        device = pending.device
        if count < 4 * self.phases + 256 or self.phases * (self.step + width) > _LARGEST_BANK:
            windows = pending.unfold(-1, width, 1)
            pieces = []
            for first in range(self.produced, self.produced + count, _GATHERED_OUTPUTS):
                stop = min(first + _GATHERED_OUTPUTS, self.produced + count)
                index = torch.arange(first, stop, device=device)
                chosen = windows.index_select(-2, index * self.step // self.phases - self.dropped)
                pieces.append((chosen * self.filters.index_select(0, index % self.phases)).sum(-1))
            return torch.cat(pieces, dim=-1)
        # Long runs go through one strided convolution, with a channel for each output of a period.
        outputs = self.phases * -(-16 // self.phases)
        stride = outputs * self.step // self.phases
        periods = -(-count // outputs)
        index = torch.arange(self.produced, self.produced + outputs, device=device)
        columns = (index * self.step // self.phases - self.dropped)[:, None]
        bank = pending.new_zeros(outputs, stride + width).scatter(
            1,
            columns + torch.arange(width, device=device),
            self.filters.index_select(0, index % self.phases),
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
