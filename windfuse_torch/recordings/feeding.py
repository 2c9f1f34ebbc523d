"""The enhancement of a batch of feeds, as one stream."""

import warnings
from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from windfuse_torch.dsp.spectral import power
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.methods.combined import CombinedFrames
from windfuse_torch.methods.drivers import chunk_seconds
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.roles.plan import Feed
from windfuse_torch.storage import load_combiner
from windfuse_torch.streaming.pipeline import FrameProcessor
from windfuse_torch.streaming.stream import wrap_method

Batch = tuple[Feed, ...]  # Feeds of one shape. One with followers is alone.

_LARGEST_BATCH = 2
_shipped_combiner = cache(lambda device: load_combiner().to(device))


def batched(feeds: Sequence[Feed], live: bool) -> list[Batch]:
    """Group the feeds that can share a stream. Live ones go alone, since only that is compiled."""
    shapes: dict[object, list[Feed]] = {}
    for feed in feeds:
        shape = feed.contact is None, len(feed.others), feed.guarded
        shapes.setdefault(feed if live or feed.followers else shape, []).append(feed)
    return [
        tuple(alike[start : start + _LARGEST_BATCH])
        for alike in shapes.values()
        for start in range(0, len(alike), _LARGEST_BATCH)
    ]


class FeedStream:
    """Enhances a batch, and queues the samples that it has ready.

    Attributes:
        channels: the channel that each row of the output stands for
    """

    def __init__(self, model: WindFuse, rate: int, live: bool, batch: Batch) -> None:
        first = batch[0]
        self._feeds = [*batch, *(first._replace(acoustic=each) for each in first.followers)]
        self.channels = [feed.acoustic for feed in self._feeds]
        self._device = next(model.buffers()).device
        self._stream = model.stream(rate, live=live)
        if first.followers:
            wrap_method(self._stream, SharedFilter)
        elif first.others and first.guarded:
            combiner = model.combiner or _shipped_combiner(self._device)
            wrap_method(self._stream, partial(CombinedFrames, combiner, live=live, guarded=True))
        self._ready = torch.zeros(len(self.channels), 0)
        self._to_skip = 0
        self._started = False
        self._gathered: list[Tensor] = []
        on_gpu = not live and self._device.type != "cpu"
        self._least_samples = on_gpu * chunk_seconds(self._device, len(self.channels)) * rate

    def skip(self, count: int) -> None:
        """Discard the first samples of the output, whose time has passed."""
        self._to_skip = count

    def add(self, block: Tensor, last: bool) -> int:
        """Take all channels, (channels, samples), and return how many samples are ready."""
        self._gathered.append(block)
        if last or sum(each.shape[-1] for each in self._gathered) >= self._least_samples:
            self._enhance(torch.cat(self._gathered, dim=-1), last)
            self._gathered = []
        return self._ready.shape[-1]

    def _enhance(self, block: Tensor, last: bool) -> None:
        if not self._started:
            self._started = True
            with warnings.catch_warnings():  # The line about the roles tells of a missing sensor.
                warnings.filterwarnings("ignore", "no contact channel", WindFuseWarning)
                return self._enhance(block, last)
        feeds = self._feeds
        block = block.to(self._device)
        contact = None if feeds[0].contact is None else block[[feed.contact for feed in feeds]]
        others = block[torch.tensor([feed.others for feed in feeds])] if feeds[0].others else None
        speech = self._stream.process(block[self.channels], contact, others=others)
        if last:
            speech = torch.cat([speech, self._stream.flush()], dim=-1)
        self._ready = torch.cat([self._ready, speech[:, self._to_skip :].cpu()], dim=-1)
        self._to_skip = max(0, self._to_skip - speech.shape[-1])

    def take(self, count: int) -> Tensor:
        """Return the next samples, (rows, count)."""
        speech = self._ready[:, :count]
        self._ready = self._ready[:, count:]
        return speech


class SharedFilter:
    """A frame processor that enhances the first row, and gives all rows the gains that this took.

    So the ratios between the rows stay as they are, and with them a sound field's directions.
    """

    def __init__(self, method: FrameProcessor) -> None:
        self._method = method
        self._waiting: list[Tensor] = []

    def process(self, spectra: Tensor, last: bool) -> Tensor:
        speech = self._method.process(spectra[:1], last)
        waiting = torch.cat([*self._waiting, spectra[:, 0]], dim=-1)
        noisy, rest = waiting.tensor_split([speech.shape[-1]], dim=-1)
        self._waiting = [rest]
        # A gain over 1, in a chance null of the first row, would raise the others' noise.
        scale = (power(noisy[:1]) * power(noisy[:1]).maximum(power(speech))).sqrt()
        return noisy * (speech * noisy[:1].conj() / (scale + 1e-18))
