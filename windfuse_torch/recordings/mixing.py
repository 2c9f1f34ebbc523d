"""Several enhancement streams side by side: mixed into one channel, or each in its own."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.roles.plan import Feed

FADE_SECONDS = 0.03
CATCH_UP_SECONDS = 2  # What a stream that starts late hears first, so that its state settles.
_LEVEL_SECONDS = 0.2
_HIGHEST_CORRECTION = 4  # Of the sum's amplitude, where its parts cancel.


class FeedStream:
    """The enhancement of one feed, with a queue of the samples that it has ready."""

    def __init__(self, model: WindFuse, rate: int, live: bool, feed: Feed) -> None:
        self._feed = feed
        self._device = next(model.buffers()).device
        self._stream = model.stream(rate, live=live)
        self._ready = torch.zeros(0)
        self._to_skip = 0
        self._started = False

    def skip(self, count: int) -> None:
        """Discard the first samples of the output, whose time has passed."""
        self._to_skip = count

    def add(self, block: Tensor, last: bool) -> int:
        """Take all channels, (channels, samples), and return how many samples are ready."""
        feed = self._feed
        chosen = block[feed.channels].to(self._device)
        contact = None if feed.contact is None else chosen[-1]
        others = chosen[1 : 1 + len(feed.others)] if feed.others else None
        if not self._started:
            self._started = True
            with warnings.catch_warnings():  # The line about the roles tells of a missing sensor.
                warnings.filterwarnings("ignore", "no contact channel", WindFuseWarning)
                return self.add(block, last)
        speech = self._stream.process(chosen[0], contact, others=others)
        if last:
            speech = torch.cat([speech, self._stream.flush()])
        self._ready = torch.cat([self._ready, feed.gain * speech[self._to_skip :].cpu()])
        self._to_skip = max(0, self._to_skip - len(speech))
        return len(self._ready)

    def take(self, count: int) -> Tensor:
        """Return the next samples, (count,)."""
        speech = self._ready[:count]
        self._ready = self._ready[count:]
        return speech


class StreamMixer:
    """Runs a stream for each feed, and cross-fades when the feeds change.

    The output has a row for each `kept` channel, or without any, one row for the mix.
    """

    def __init__(
        self, open_stream: Callable[[Feed], FeedStream], rate: int, kept: Sequence[int]
    ) -> None:
        self._open_stream = open_stream
        self._rate = rate
        self._kept = kept
        self._feeds: Sequence[Feed] = ()
        self._streams: dict[Feed, FeedStream] = {}  # Also those that are fading out.
        self._gains: dict[Feed, float] = {}
        self._sum: PowerPreservingSum | None = None
        self._owed = 0  # Samples that have come in, and not yet gone out.

    def follow(self, feeds: Sequence[Feed], history: Tensor) -> None:
        """Fade over to these feeds. New ones first catch up on the last (channels, samples)."""
        self._feeds = feeds
        past = history.shape[-1] - self._owed
        if not past:  # Nothing has been heard yet, so there is nothing to fade.
            self._streams = {feed: each for feed, each in self._streams.items() if feed in feeds}
        for feed in (feed for feed in feeds if feed not in self._streams):
            stream = self._streams[feed] = self._open_stream(feed)
            stream.skip(past)
            stream.add(history, False)
            self._gains[feed] = float(not past)

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        """Map (channels, samples) to the (rows, samples) that are now ready."""
        self._owed += block.shape[-1]
        ready = (stream.add(block, last) for stream in self._streams.values())
        count = min(ready, default=self._owed)
        self._owed -= count
        channels = self._kept or sorted({feed.acoustic for feed in self._streams})
        rows = torch.zeros(len(channels), count)
        for feed in list(self._streams):
            rows[channels.index(feed.acoustic)] += self._faded(feed, count)
        if len(rows) > 1 and not self._kept:
            self._sum = self._sum or PowerPreservingSum(self._rate)
        return self._sum(rows) if self._sum else rows

    def _faded(self, feed: Feed, count: int) -> Tensor:
        """Return a stream's next samples, and close it once it has faded out."""
        speech = self._streams[feed].take(count)
        wanted = feed in self._feeds
        if wanted and self._gains[feed] == 1:
            return speech
        slope = (1 if wanted else -1) / (FADE_SECONDS * self._rate)
        gains = (self._gains[feed] + slope * torch.arange(count + 1)).clamp(0, 1)
        self._gains[feed] = float(gains[-1])
        if not wanted and not self._gains[feed]:
            del self._streams[feed], self._gains[feed]
        return speech * gains[1:]


class PowerPreservingSum:
    """Adds signals, and scales the sum so that its short-time power is the sum of their powers.

    In a plain sum, a voice that several microphones hear would swell or cancel, by its phase.
    """

    def __init__(self, rate: int) -> None:
        self._past = torch.zeros(2, round(_LEVEL_SECONDS * rate), dtype=torch.float64)

    def __call__(self, rows: Tensor) -> Tensor:
        """Map (rows, samples) to (1, samples)."""
        mix = rows.sum(0, keepdim=True)
        span = self._past.shape[-1]
        squares = torch.stack([each.double().square().sum(0) for each in (rows, mix)])
        squares = torch.cat([self._past, squares], dim=-1)
        self._past = squares[:, -span:]
        totals = squares.cumsum(-1)
        rounding = 1e-12 * totals[:1, span:] + 1e-30
        wanted, found = totals[:, span:] - totals[:, :-span] + rounding
        return mix * (wanted / found).sqrt().clamp(max=_HIGHEST_CORRECTION).float()
