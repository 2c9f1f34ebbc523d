"""Moves the contact channel into step with the acoustic one, block by block."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.dsp.resampling import KAISER_BETA

_BLOCK = 1 << 14
_REACH = 12  # Taps of the interpolation filter on either side.
_PHASES = 1024
_JUMPS_NAMED = 3
_LEAST_LAG_NAMED = 0.003  # Seconds


class Span(NamedTuple):
    """From `start` on, the contact channel is late by `lags` at `times`. All are in seconds."""

    start: float
    times: np.ndarray
    lags: np.ndarray

    def lag(self, time: float) -> float:
        return float(np.interp(time, self.times, self.lags))


@dataclass(frozen=True)
class Alignment:
    """The contact channel's lag throughout a recording.

    `spans` are parted by jumps. `first_match` is when the channels first share a sound, in seconds.
    """

    spans: Sequence[Span] = (Span(0, np.zeros(1), np.zeros(1)),)
    drift: float = 0
    first_match: float = 0

    @property
    def in_step(self) -> bool:
        return not any(span.lags.any() for span in self.spans)

    def describe(self) -> str:
        """Return the warning's words for the offset, the drift and the jumps."""
        lag = self.spans[0].lag(0)
        findings = []
        if abs(lag) > _LEAST_LAG_NAMED:
            findings.append(f"was {_duration(abs(lag))} {'late' if lag > 0 else 'early'}")
        if ppm := round(1e6 * self.drift):
            findings.append(f"drifted {'later' if ppm > 0 else 'earlier'} by {abs(ppm)} ppm")
        for before, after in pairwise(self.spans[: _JUMPS_NAMED + 1]):
            step = after.lag(after.start) - before.lag(after.start)
            direction = "later" if step > 0 else "earlier"
            findings.append(f"jumped {_duration(abs(step))} {direction} at {after.start:.1f} s")
        if (more := len(self.spans) - 1 - _JUMPS_NAMED) > 0:
            findings.append(f"jumped {more} more time{'s' * (more > 1)}")
        return f"the contact channel {', '.join(findings or ['wandered'])}, and is now aligned"

    def shifted(self, blocks: Iterable[Tensor], rate: int) -> Iterator[Tensor]:
        """Take the contact channel's (time,) blocks, and yield it in step, without end."""
        reader = _ForwardReader(iter(blocks))
        used = -np.inf
        edges = [round(span.start * rate) for span in self.spans]
        for span, first, end in zip(self.spans, edges, [*edges[1:], None], strict=True):
            steady = not np.ptp(span.lags)
            heard = used
            for start in count(first, _BLOCK) if end is None else range(first, end, _BLOCK):
                index = np.arange(start, start + _BLOCK)[: None if end is None else end - start]
                if steady:
                    positions = index + round(span.lags[0] * rate)
                else:
                    positions = index + np.interp(index / rate, span.times, span.lags) * rate
                # After a jump back, what was heard already stands where sound was lost.
                fresh = positions[positions > heard]
                if len(fresh) < len(index):
                    yield reader.offset.expand(len(index) - len(fresh))
                if len(fresh):
                    yield reader.read(fresh[0], len(fresh)) if steady else reader.interpolate(fresh)
                    used = fresh[-1]


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.1f} ms" if seconds < 1 else f"{seconds:.3f} s"


@cache
def _filters() -> np.ndarray:
    """Return (phases, 2 * reach) windowed sincs; row p yields what lies p / phases further on."""
    time = np.arange(1 - _REACH, _REACH + 1) - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
    filters = np.sinc(time) * np.i0(KAISER_BETA * np.sqrt(1 - (time / _REACH) ** 2))
    return np.asarray(filters / filters.sum(1, keepdims=True), np.float32)


class _ForwardReader:
    """Reads a sequence of blocks at rising positions.

    Outside the recording it gives the DC offset, since zeros would click.
    """

    def __init__(self, blocks: Iterator[Tensor]) -> None:
        self.blocks = (block for block in blocks if len(block))
        self.start = 0
        self.held = next(self.blocks, torch.zeros(1))
        self.offset = self.held.mean(0, keepdim=True)

    def read(self, start: int, length: int) -> Tensor:
        while True:
            spent = min(max(0, start - 2 * _REACH - self.start), len(self.held))
            self.held = self.held[spent:]
            self.start = self.start + spent
            if self.start + len(self.held) >= start + length:
                break
            if (block := next(self.blocks, None)) is None:
                break
            self.held = torch.cat([self.held, block])
            self.offset = self.held.mean(0, keepdim=True)
        result = self.offset.repeat(length)
        before = min(max(0, self.start - start), length)
        inside = self.held[max(0, start - self.start) :][: length - before]
        result[before : before + len(inside)] = inside
        return result

    def interpolate(self, positions: np.ndarray) -> Tensor:
        """Return the signal at fractional sample positions, by windowed-sinc interpolation."""
        whole, phase = torch.from_numpy(
            np.stack(np.divmod(positions * _PHASES // 1, _PHASES))
        ).long()
        samples = self.read(int(whole[0]) + 1 - _REACH, int(whole[-1] - whole[0]) + 2 * _REACH)
        windows = samples.unfold(0, 2 * _REACH, 1).index_select(0, whole - whole[0])
        return (windows * torch.from_numpy(_filters()).index_select(0, phase)).sum(-1)
