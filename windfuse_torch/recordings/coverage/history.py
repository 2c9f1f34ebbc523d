"""The recent input beside the output that belongs to it, and lists of times."""

import torch
from torch import Tensor

from windfuse_torch.dsp.resampling import resample
from windfuse_torch.dsp.spectral import SAMPLE_RATE

_MOST_TOLD = 20


class RecentSound:
    """The latest input and output on one clock, which counts samples. The output lags.

    Attributes:
        start: the time of the first sample that is still held
        inputs: (channels, samples)
        outputs: (rows, samples)
    """

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.start = 0
        self.inputs = torch.zeros(0)
        self.outputs = torch.zeros(0)

    @property
    def end(self) -> int:
        """The time up to which the output has come."""
        return self.start + self.outputs.shape[-1]

    def add(self, inputs: Tensor, outputs: Tensor) -> None:
        self.inputs = torch.cat([self.inputs, inputs], dim=-1)
        self.outputs = torch.cat([self.outputs, outputs], dim=-1)

    def window(self, start: int, end: int) -> tuple[Tensor, Tensor]:
        """Return the inputs and the outputs between two times, at 16 kHz."""
        span = slice(start - self.start, min(end, self.end) - self.start)
        both = torch.cat([self.inputs[:, span], self.outputs[:, span]])
        both = resample(both - both.mean(-1, keepdim=True), self.rate, SAMPLE_RATE)
        return both[: len(self.inputs)], both[len(self.inputs) :]

    def forget_before(self, time: int) -> None:
        count = max(0, time - self.start)
        self.inputs = self.inputs[:, count:]
        self.outputs = self.outputs[:, count:]
        self.start += count


def describe_spans(spans: list[tuple[float, float]]) -> str:
    """Put starts and ends, in seconds, into words.

    >>> describe_spans([(3, 4.5), (300.04, 303)])
    'from 3.0 to 4.5 s, 300.0 to 303.0 s'
    """
    text = ", ".join(f"{start:.1f} to {end:.1f} s" for start, end in spans[:_MOST_TOLD])
    if rest := spans[_MOST_TOLD:]:
        text += f", and {len(rest)} more up to {rest[-1][1]:.1f} s"
    return f"from {text}"


def extend_spans(spans: list[tuple[float, float]], start: float, end: float, gap: float) -> None:
    """Append a span, or join it to the last one if that ends less than `gap` before."""
    if spans and start - spans[-1][1] < gap:
        start = spans.pop()[0]
    spans.append((start, end))
