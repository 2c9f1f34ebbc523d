"""From a recording's channels to the output's: the stages that files and pipes share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.coverage.backups import BackupMixer
from windfuse_torch.recordings.coverage.checking import OutputCheck
from windfuse_torch.recordings.coverage.timeline import describe_spans
from windfuse_torch.recordings.mixing import CATCH_UP_SECONDS, FeedStream, StreamMixer
from windfuse_torch.recordings.roles.plan import Plan

# Takes (channels, samples) and whether those are the last; returns the (rows, samples) now ready.
Process = Callable[[Tensor, bool], Tensor]


def run_stream(process: Process, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Map (channels, samples) blocks, of which there is at least one, to (rows, samples)."""
    for block in blocks:
        yield process(block, False)
    yield process(block[:, :0], True)


class Chain:
    """A `Process` that runs the planned streams, fills in what they lack, and checks the result.

    The output has a row for each `kept` channel, or without any, one row for the mix.
    `inform` takes what the user may like to know; what they must know is a warning.

    Attributes:
        plan: what to do with the channels. In a live stream it may be replaced between calls.
    """

    def __init__(
        self,
        model: WindFuse,
        audio: AudioFile,
        live: bool,
        kept: Sequence[int],
        plan: Plan,
        inform: Callable[[str], None],
    ) -> None:
        self.plan = plan
        self._inform = inform
        open_stream = partial(FeedStream, model, audio.rate, live)
        self._mixer = StreamMixer(open_stream, audio.rate, kept)
        self._backups = BackupMixer(open_stream, audio.rate, live, kept)
        self._check = OutputCheck(audio, live, kept)
        self._live = live
        self._history_samples = CATCH_UP_SECONDS * audio.rate
        self._history: Tensor | None = None

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        if self._history is None or self._live:
            history = block[:, :0] if self._history is None else self._history
            self._mixer.follow(self.plan.feeds, history)
            self._history = torch.cat([history, block], dim=-1)[:, -self._history_samples :]
        return self.complete(block, self._mixer(block, last), last)

    def complete(self, block: Tensor, planned: Tensor, last: bool) -> Tensor:
        """Run the later stages alone, on the planned streams' output, (rows, samples)."""
        self._backups.backups = self.plan.backups
        self._check.plan = self.plan
        output = planned
        if self._live or self.plan.backups:
            output = self._backups(block, planned, last)
        if last:
            self._report()
        self._check.add(block, output, last)
        return output

    def _report(self) -> None:
        """Tell which channels have filled in."""
        for channel, spans in sorted(self._backups.used.items()):
            self._inform(f"channel {channel} fills in speech {describe_spans(spans)}")
