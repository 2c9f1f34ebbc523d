"""Fades in a further microphone for as long as it holds speech that the output lacks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from windfuse_torch.recordings.coverage.detection import (
    FRAMES_PER_SECOND,
    Comparison,
    LoudestRetained,
)
from windfuse_torch.recordings.coverage.timeline import RecentSound, extend_spans
from windfuse_torch.recordings.mixing import (
    CATCH_UP_SECONDS,
    FADE_SECONDS,
    FeedStream,
    PowerPreservingSum,
)
from windfuse_torch.recordings.roles.plan import Backup, Feed

# Times are in seconds.
_FILE_STEP = 8.0  # Between decisions.
_LIVE_STEP = 0.06
_LIVE_STEP_PER_CHANNEL = 0.02
_CONTEXT = 1.0  # Heard before the time in question, and in a file also after it.
_LEAD = 0.3  # In a file, the fade comes this long before the speech.
_SHORTEST_HOLD = 0.3  # After the last speech that the output lacked.
_LONGEST_HOLD = 10.0
_LIVE_RETRY = 0.2  # Until the network is asked again, after it has found no speech.
_SHORTEST_WINDOW = 0.1
_SHORTEST_LOSS = 0.3  # Of lost frames within the context. In a file, less brings no backup in.


@dataclass
class _Channel:
    """What is known of one backup channel. Times are in samples."""

    feed: Feed
    spans: list[tuple[float, float]] = field(default_factory=list)  # In use; the last may be open.
    last_loss: float = -math.inf
    retry: float = 0
    stream: FeedStream | None = None

    @property
    def in_use(self) -> bool:
        return bool(self.spans) and self.spans[-1][1] == math.inf

    def gains(self, times: Tensor, fade: float) -> Tensor:
        """Return the gain, from 0 to 1, at each of the float64 times."""
        gains = torch.zeros_like(times)
        for start, end in self.spans:
            gains = gains.maximum(torch.minimum(times - start, end + fade - times) / fade)
        return gains.clamp(max=1).float()


class BackupMixer:
    """Takes the input and the output of the planned streams, and adds what those lack.

    A backup comes in when it has speech that the output lacks. It goes when the output is heard to
    have its speech again, or after a long silence. A file is examined ahead, so that the fade
    precedes the speech. A live stream is not delayed, so the fade follows the first sounds.

    Attributes:
        backups: the channels that may fill in; they can be changed between calls
        used: for each channel, the times in seconds at which it has filled in
    """

    def __init__(
        self, open_stream: Callable[[Feed], FeedStream], rate: int, live: bool, kept: Sequence[int]
    ) -> None:
        self.backups: Mapping[int, Backup] = {}
        self.used: dict[int, list[tuple[float, float]]] = {}
        self._open_stream = open_stream
        self._rate = rate
        self._live = live
        self._kept = kept
        self._recent = RecentSound(rate)
        self._loudest = LoudestRetained()
        self._channels: dict[int, _Channel] = {}
        self._sums: dict[int, PowerPreservingSum] = {}
        self._decided = 0
        self._emitted = 0

    def __call__(self, block: Tensor, planned: Tensor, last: bool) -> Tensor:
        """Map new input, (channels, samples), and new output to the (rows, samples) now ready."""
        self._recent.add(block, planned)
        self._decide_all(last)
        end = self._recent.end
        if not (self._live or last):
            end = max(self._emitted, self._decided - self._samples(_LEAD))
        for channel in self._channels.values():
            if channel.spans:
                end = min(end, self._emitted + self._run(channel, block, last))
        output = self._mixed(end)
        self._emitted = end
        self._recent.forget_before(min(end, self._decided) - self._samples(CATCH_UP_SECONDS))
        return output

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._rate)

    def _row(self, channel: int) -> int:
        return self._kept.index(channel) if self._kept else 0

    def _decide_all(self, last: bool) -> None:
        """Decide on all the sound that has come, but for a file's look-ahead."""
        for number, channel in self._channels.items():
            if channel.in_use and number not in self.backups:
                self._release(channel, self._decided)
        ahead = 0 if self._live or last else self._samples(_CONTEXT)
        step = _FILE_STEP
        if self._live:
            step = max(_LIVE_STEP, _LIVE_STEP_PER_CHANNEL * len(self.backups))
        while (waiting := self._recent.end - ahead - self._decided) > 0:
            if waiting < self._samples(step) and not last:
                return
            end = self._decided + min(waiting, self._samples(_FILE_STEP))
            if self.backups and self._recent.end > self._samples(_SHORTEST_WINDOW):
                self._decide(end)
            self._decided = end

    def _decide(self, end: int) -> None:
        """Decide up to `end`. Each channel counts as part of the output for those after it."""
        start = max(0, self._decided - self._samples(_CONTEXT))
        inputs, outputs = self._recent.window(start, end + self._samples(_CONTEXT))
        times = torch.linspace(0, 1, inputs.shape[-1], dtype=torch.float64)
        times = start + times * (min(end + self._samples(_CONTEXT), self._recent.end) - start)
        peaks = inputs.abs().amax(-1).tolist()
        for number, backup in self.backups.items():
            self._channels.setdefault(number, _Channel(backup.feed))
        for number in sorted(self.backups, key=lambda c: (not self._channels[c].in_use, -peaks[c])):
            channel = self._channels[number]
            if not (peaks[number] or channel.in_use):
                continue
            row = self._row(number)
            # What the backup's own stream would remove is no reason to bring it in.
            contact = self.backups[number].feed.contact
            sensor = None if contact is None else inputs[contact]
            self._switch(number, Comparison(inputs[number], outputs[row], sensor), start, end)
            if channel.spans:
                outputs[row] += inputs[number] * channel.gains(times, self._samples(FADE_SECONDS))

    def _switch(self, number: int, comparison: Comparison, start: int, end: int) -> None:
        """Open and close a channel's spans, by a comparison whose first frame lies at `start`."""
        channel = self._channels[number]
        least_share = self.backups[number].least_share
        loudest = self._loudest.update(number, comparison, end / self._rate)
        lost, present = comparison.suspects(least_share, whispers=True)
        hop = self._rate / FRAMES_PER_SECOND
        first = math.ceil((self._decided - start) / hop)
        if self._live:
            lost[:first] = False
        # The network takes too long to be asked at each step of a live stream.
        if not (self._live and channel.in_use) and lost.any():
            if end < channel.retry:
                return
            lost = comparison.confirmed(lost, least_share, loudest)
            if self._live and not lost.any():
                channel.retry = end + self._samples(_LIVE_RETRY)
        if not self._live:
            lost &= _seconds_nearby(lost) >= _SHORTEST_LOSS
        frames = range(first, math.ceil((end - start) / hop))
        for frame, is_lost, is_present in zip(
            frames, lost[first:].tolist(), present[first:].tolist(), strict=False
        ):
            time = start + frame * hop
            hold = self._samples(_SHORTEST_HOLD if is_present else _LONGEST_HOLD)
            if is_lost:
                self._take(number, time)
            elif channel.in_use and time > channel.last_loss + hold:
                self._release(channel, time)

    def _take(self, number: int, time: float) -> None:
        """Bring a channel in for the speech at `time`, or keep it in."""
        channel = self._channels[number]
        if not channel.spans:
            channel.feed = self.backups[number].feed
        if not channel.in_use:
            start = max(self._emitted, time - self._samples(_LEAD))
            # At the very start there is nothing to fade from.
            channel.spans.append((start or -math.inf, math.inf))
        channel.last_loss = time
        seconds = time / self._rate
        extend_spans(self.used.setdefault(number, []), seconds, seconds, _LONGEST_HOLD)

    def _release(self, channel: _Channel, time: float) -> None:
        channel.spans[-1] = channel.spans[-1][0], max(self._emitted, time)

    def _run(self, channel: _Channel, block: Tensor, last: bool) -> int:
        """Give a channel's stream the new input, and return how many samples it has ready."""
        if channel.stream is None:
            channel.stream = self._open_stream(channel.feed)
            channel.stream.skip(self._emitted - self._recent.start)
            block = self._recent.inputs
        return channel.stream.add(block, last)

    def _mixed(self, end: int) -> Tensor:
        """Return the output from the last call's end to `end`, and close the streams that end."""
        offset = self._recent.start
        output = self._recent.outputs[:, self._emitted - offset : end - offset].clone()
        fade = self._samples(FADE_SECONDS)
        additions: dict[int, list[Tensor]] = {}
        for number, channel in self._channels.items():
            if channel.stream is None:
                continue
            gains = channel.gains(torch.arange(self._emitted, end, dtype=torch.float64), fade)
            speech = gains * channel.stream.take(end - self._emitted)
            additions.setdefault(self._row(number), []).append(speech)
            channel.spans = [span for span in channel.spans if span[1] + fade > end]
            if not channel.spans:
                channel.stream = None
        self._sums = {
            row: self._sums.get(row) or PowerPreservingSum(self._rate) for row in additions
        }
        for row, parts in additions.items():
            output[row] = self._sums[row](torch.stack([output[row], *parts]))[0]
        return output


def _seconds_nearby(frames: Tensor) -> Tensor:
    """Return how long a (T,) mask holds within the context on both sides of each frame."""
    reach = round(_CONTEXT * FRAMES_PER_SECOND)
    shares = avg_pool1d(frames[None].float(), 2 * reach + 1, 1, reach)[0]
    return shares * (2 * reach + 1) / FRAMES_PER_SECOND
