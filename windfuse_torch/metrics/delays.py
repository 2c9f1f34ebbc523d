"""Finds the constant delay of a system's output, by generalised cross-correlation."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

LONGEST_DELAY_SECONDS = 1.0
_COMPARED_SECONDS = 30
# 1 would be the phase transform (Knapp and Carter, 1976), which also raises empty bands.
_WHITENING = 0.5
_AGREEMENT_SECONDS = 1.5 / 16_000  # Lags within a sample at 16 kHz count as the same.
_AUDIBLE_SECONDS = 0.001


class Delay(NamedTuple):
    """How late a system's files are against their clean speech."""

    seconds: float  # Positive if the output is late; 0 if there is none, or no constant one.
    varies: bool


def measure_lag(clean: Tensor, output: Tensor, rate: int) -> float:
    """Return by how many seconds a (time,) output is later than its clean speech at `rate`."""
    clean, output = (each[: _COMPARED_SECONDS * rate].double() for each in (clean, output))
    size = 1 << (len(clean) + len(output)).bit_length()
    cross_spectrum = torch.fft.rfft(output, size) * torch.fft.rfft(clean, size).conj()
    whitened = cross_spectrum / cross_spectrum.abs().clamp_min(1e-30) ** _WHITENING
    reach = min(round(LONGEST_DELAY_SECONDS * rate), size // 2 - 1)
    lags = torch.arange(-reach, reach + 1)
    lag = int(lags[torch.fft.irfft(whitened, size)[lags].abs().argmax()])
    # Whitening sharpens the peak, but only the plain correlation tells if a shift helps.
    correlation = torch.fft.irfft(cross_spectrum, size).abs()
    return lag / rate if correlation[lag] > correlation[0] else 0.0


def constant_delay(lags: Sequence[float]) -> Delay:
    """Return the lag that more than half of a system's files share.

    >>> constant_delay([0.02, 0.02, 0.5]), constant_delay([0.01, 0.02, 0.5])
    (Delay(seconds=0.02, varies=False), Delay(seconds=0.0, varies=True))
    """
    if not lags:
        return Delay(0.0, False)
    median = statistics.median_low(lags)
    agreeing = sum(abs(lag - median) < _AGREEMENT_SECONDS for lag in lags)
    if 2 * agreeing > len(lags):
        return Delay(median, False)
    return Delay(0.0, max(map(abs, lags)) > _AUDIBLE_SECONDS)
