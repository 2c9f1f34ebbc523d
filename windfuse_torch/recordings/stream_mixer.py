"""Several enhancement streams side by side: mixed into one channel, or each in its own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from windfuse_torch.recordings.feeding import Batch, FeedStream

_FADE_SECONDS = 0.03
_LOUDEST_SECONDS = 0.02  # Over which the signals are compared.
_LEVEL_SECONDS = 0.2
_HIGHEST_CORRECTION = 4  # Of the sum's amplitude, where its parts cancel.
_SUM = -1  # In place of a channel's number.


class StreamMixer:
    """Runs a stream for each batch of feeds, and cross-fades when those change.

    The output has a row for each `kept` channel, or without any, one row for the mix.
    """

    def __init__(
        self,
        open_stream: Callable[[Batch], FeedStream],
        rate: int,
        kept: Sequence[int],
        own_talkers: bool = False,
    ) -> None:
        self._open_stream = open_stream
        self._rate = rate
        self._kept = kept
        self._own_talkers = own_talkers
        self._batches: Sequence[Batch] = ()
        self._streams: dict[Batch, FeedStream] = {}  # Also those that are fading out.
        self._gains: dict[Batch, float] = {}
        self._sum: LevelledSum | None = None
        self._owed = 0  # Samples that have come in, and not yet gone out.

    def follow(self, batches: Sequence[Batch], history: Tensor) -> None:
        """Fade over to these batches. New ones first catch up on the last (channels, samples)."""
        self._batches = batches
        past = history.shape[-1] - self._owed
        if not past:  # Nothing has been heard yet, so there is nothing to fade.
            self._streams = {key: each for key, each in self._streams.items() if key in batches}
        for batch in (batch for batch in batches if batch not in self._streams):
            stream = self._streams[batch] = self._open_stream(batch)
            stream.skip(past)
            stream.add(history, False)
            self._gains[batch] = float(not past)

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        """Map (channels, samples) to the (rows, samples) that are now ready."""
        self._owed += block.shape[-1]
        ready = (stream.add(block, last) for stream in self._streams.values())
        count = min(ready, default=self._owed)
        self._owed -= count
        cleaned = {channel for stream in self._streams.values() for channel in stream.channels}
        channels = self._kept or sorted(cleaned)
        rows = torch.zeros(len(channels), count)
        for batch, stream in list(self._streams.items()):
            rows[list(map(channels.index, stream.channels))] += self._faded(batch, count)
        if len(rows) > 1 and not self._kept:
            self._sum = self._sum or LevelledSum(self._rate, self._own_talkers)
        return self._sum(rows, channels) if self._sum else rows

    def _faded(self, batch: Batch, count: int) -> Tensor:
        """Return a stream's next samples, and close it once it has faded out."""
        speech = self._streams[batch].take(count)
        wanted = batch in self._batches
        if wanted and self._gains[batch] == 1:
            return speech
        slope = (1 if wanted else -1) / (_FADE_SECONDS * self._rate)
        gains = (self._gains[batch] + slope * torch.arange(count + 1)).clamp(0, 1)
        self._gains[batch] = float(gains[-1])
        if not wanted and not self._gains[batch]:
            del self._streams[batch], self._gains[batch]
        return speech * gains[1:]


class LevelledSum:
    """Adds signals, and scales the sum so that its short-time power is that of the loudest.

    In a plain sum, a voice that several microphones hear would swell or cancel, by its phase.
    Where each signal is known to have its `own_talkers`, their powers add up instead.
    """

    def __init__(self, rate: int, own_talkers: bool) -> None:
        self._rate = rate
        self._own_talkers = own_talkers
        self._squares: dict[int, Tensor] = {}  # The last ones of each channel, and of the sum.
        self._powers = torch.zeros(2, round(_LEVEL_SECONDS * rate), dtype=torch.float64)

    def __call__(self, rows: Tensor, channels: Sequence[int]) -> Tensor:
        """Map (rows, samples), one for each of `channels`, to (1, samples)."""
        mix = rows.sum(0, keepdim=True)
        keys = [*channels, _SUM]
        silence = torch.zeros(round(_LOUDEST_SECONDS * self._rate), dtype=torch.float64)
        past = torch.stack([self._squares.get(key, silence) for key in keys])
        powers, past = _moving_sum(torch.cat([rows, mix]).double().square(), past)
        self._squares = dict(zip(keys, past, strict=True))
        due = powers[:-1].sum(0) if self._own_talkers else powers[:-1].amax(0)
        (wanted, found), self._powers = _moving_sum(torch.stack([due, powers[-1]]), self._powers)
        return mix * (wanted / found).sqrt().clamp(max=_HIGHEST_CORRECTION).float()


def _moving_sum(values: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
    """Sum (rows, samples) over as many samples as the `past` has, and return the next past too.

    The sums are positive, and equal in all rows where only rounding is left.
    """
    span = past.shape[-1]
    values = torch.cat([past, values], dim=-1)
    totals = values.cumsum(-1)
    rounding = 1e-12 * totals[:, span:].amax(0) + 1e-30
    return totals[:, span:] - totals[:, :-span] + rounding, values[:, -span:]
