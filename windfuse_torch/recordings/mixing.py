"""Several streams side by side: mixed into one channel, or each in its own."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.roles.plan import Feed

_LEVEL_SECONDS, _FADE_SECONDS = 0.2, 0.03

# Takes (channels, samples) and whether those are the last; returns the (rows, samples) now ready.
Process = Callable[[Tensor, bool], Tensor]


class StreamMixer:
    """A `Process` with a row for each `kept` channel, or without any, one row for the mix."""

    def __init__(self, model: WindFuse, rate: int, live: bool, kept: Sequence[int]) -> None:
        self.model, self.rate, self.live, self.kept = model, rate, live, kept
        self.parts: dict[Feed, _FeedStream] = {}
        self.feeds: Sequence[Feed] = ()
        self.sum: _PowerPreservingSum | None = None
        self.owed = 0  # Samples that have come in, and not yet gone out.

    def follow(self, feeds: Sequence[Feed], history: Tensor) -> None:
        """Fade over to these feeds. New ones first catch up on the last (channels, samples)."""
        self.feeds = feeds
        if history.shape[-1] == self.owed:  # Nothing has been heard yet.
            self.parts = {feed: part for feed, part in self.parts.items() if feed in feeds}
        for feed in (feed for feed in feeds if feed not in self.parts):
            self.parts[feed] = _FeedStream(self, feed, history)

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        self.owed += block.shape[-1]
        count = min((part.add(block, last) for part in self.parts.values()), default=self.owed)
        self.owed -= count
        channels = self.kept or sorted({feed.acoustic for feed in self.parts})
        rows = torch.zeros(len(channels), count)
        for feed, part in list(self.parts.items()):
            rows[channels.index(feed.acoustic)] += part.take(count, feed in self.feeds)
            if feed not in self.feeds and not part.gain:
                del self.parts[feed]
        if len(rows) > 1 and not self.kept:
            self.sum = self.sum or _PowerPreservingSum(self.rate)
        return self.sum(rows) if self.sum else rows


class _FeedStream:
    """One feed's stream, and what it has ready."""

    def __init__(self, mixer: StreamMixer, feed: Feed, history: Tensor) -> None:
        self.feed, self.device = feed, next(mixer.model.buffers()).device
        self.stream = mixer.model.stream(mixer.rate, live=mixer.live)
        self.ready, self.surplus = torch.zeros(0), history.shape[-1] - mixer.owed
        self.gain, self.slope = float(not self.surplus), 1 / (_FADE_SECONDS * mixer.rate)
        with warnings.catch_warnings():  # The line about the roles tells of a missing sensor.
            warnings.filterwarnings("ignore", "no contact channel", WindFuseWarning)
            self.add(history, False)

    def add(self, block: Tensor, last: bool) -> int:
        """Return how many samples are ready."""
        feed, chosen = self.feed, block[self.feed.channels].to(self.device)
        contact = None if feed.contact is None else chosen[-1]
        others = chosen[1 : 1 + len(feed.others)] if feed.others else None
        speech = self.stream.process(chosen[0], contact, others=others)
        speech = torch.cat([speech, self.stream.flush()]) if last else speech
        self.ready = torch.cat([self.ready, speech[self.surplus :].cpu()])
        self.surplus = max(0, self.surplus - len(speech))
        return len(self.ready)

    def take(self, count: int, wanted: bool) -> Tensor:
        speech, self.ready = self.ready[:count], self.ready[count:]
        if wanted and self.gain == 1:
            return speech
        gains = self.gain + torch.arange(count + 1) * (self.slope if wanted else -self.slope)
        self.gain = float(gains.clamp_(0, 1)[-1])
        return speech * gains[1:]


class _PowerPreservingSum:
    """Adds the talkers, and keeps the sum of their powers.

    In a plain sum, a voice that several microphones hear would swell or cancel, by its phase.
    """

    def __init__(self, rate: int) -> None:
        self.past = torch.zeros(2, round(_LEVEL_SECONDS * rate), dtype=torch.float64)

    def __call__(self, rows: Tensor) -> Tensor:
        mix, span = rows.sum(0, keepdim=True), self.past.shape[-1]
        squares = torch.stack([each.double().square().sum(0) for each in (rows, mix)])
        squares = torch.cat([self.past, squares], dim=-1)
        totals, self.past = squares.cumsum(-1), squares[:, -span:]
        wanted, found = totals[:, span:] - totals[:, :-span] + 1e-12 * totals[:1, span:] + 1e-30
        return mix * (wanted / found).sqrt().clamp(max=4).float()
