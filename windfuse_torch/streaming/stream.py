"""Enhancement of audio that arrives in chunks."""

from collections.abc import Callable

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError
from windfuse_torch.modes import without_autocast
from windfuse_torch.streaming.inputs import stack_channels
from windfuse_torch.streaming.pipeline import FrameProcessor, Pipeline

LARGEST_SAMPLE = 1e10  # Its square, summed over a frame, still fits in float32.


def without_wild_samples(chunk: Tensor) -> Tensor:
    """Zero what is not a number, or too large to compute with."""
    return torch.where(chunk.abs() < LARGEST_SAMPLE, chunk, 0.0)


class Stream:
    """Enhances audio chunk by chunk. Make one with `WindFuse.stream`.

    All parts and the flushed rest, joined, line up with the input.

    Attributes:
        latency: the longest time, in seconds, that a sample waits for its output
    """

    def __init__(
        self,
        make_processor: Callable[[bool, int], FrameProcessor],
        frame_latency: int,
        sample_rate: int,
        make_pipeline: Callable[[int], Pipeline],
        like: Tensor,
    ) -> None:
        self._make_processor = make_processor
        self._make_pipeline = make_pipeline
        self._rate = sample_rate
        self._like = like
        self.reset()
        narrow = frame_latency + self._pipeline.up.reach
        self.latency = narrow / SAMPLE_RATE + self._pipeline.down.reach / sample_rate

    def reset(self) -> None:
        """Forget everything, including the samples that are still held back."""
        self._pipeline = self._make_pipeline(self._rate)
        self._processor: FrameProcessor | None = None
        self._empty = self._like.new_zeros(0)  # An output with no samples, in the input's shape.
        self._others = 0

    def process(
        self, acoustic: Tensor, contact: Tensor | None = None, *, others: Tensor | None = None
    ) -> Tensor:
        """Take (..., time) chunks of any length, and return the samples that are ready.

        `others` is (..., microphones, time), with as many in every chunk. NaN and infinite samples
        count as zero. No gradients flow through a stream.
        """
        chunk = stack_channels(acoustic, contact, self._like, others)
        count = chunk.shape[1] - 2
        if self._processor is None:
            self._processor = self._make_processor(contact is not None, count)
            self._others = count
            self._empty = acoustic.new_zeros(*acoustic.shape[:-1], 0)
        if count != self._others:
            raise WindFuseError(
                f"this stream began with {self._others} microphones in others, got {count}"
            )
        if acoustic.shape[:-1] != self._empty.shape[:-1]:
            raise WindFuseError(
                f"this stream began with the batch shape {tuple(self._empty.shape[:-1])}, "
                f"got a chunk of shape {tuple(acoustic.shape)}"
            )
        return self._run(chunk, last=False)

    def flush(self) -> Tensor:
        """Return the rest, and reset the stream for new input."""
        nothing = self._like.new_zeros(self._empty.shape[:-1].numel(), 2 + self._others, 0)
        rest = self._run(nothing, last=True)
        self.reset()
        return rest

    def _run(self, chunk: Tensor, last: bool) -> Tensor:
        if self._processor is None:
            return self._empty
        with torch.inference_mode(), without_autocast(chunk.device):
            speech = self._pipeline.run(self._processor, without_wild_samples(chunk), last)
        # Copied, because the caller could not write to a tensor made in inference mode.
        shape = (*self._empty.shape[:-1], speech.shape[-1])
        return speech.reshape(shape).to(self._empty.dtype, copy=True)


def wrap_method(stream: Stream, wrap: Callable[[FrameProcessor], FrameProcessor]) -> None:
    """Put `wrap` around the method of a new stream. To use any `others` is then up to it."""
    make_processor = stream._make_processor
    stream._make_processor = lambda has_contact, _: wrap(make_processor(has_contact, 0))
