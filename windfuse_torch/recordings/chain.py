"""From a recording's channels to the output's: the stages that files and pipes share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from windfuse_torch.audio.source import AudioFile
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.coverage.checking import OutputCheck
from windfuse_torch.recordings.feeding import FeedStream, batched
from windfuse_torch.recordings.roles.plan import Plan
from windfuse_torch.recordings.stream_mixer import StreamMixer

_CATCH_UP_SECONDS = 2  # What a stream that starts late hears first, so that its state settles.

# Takes (channels, samples) and whether those are the last; returns the (rows, samples) now ready.
Process = Callable[[Tensor, bool], Tensor]


def run_stream(process: Process, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Map (channels, samples) blocks, of which there is at least one, to (rows, samples)."""
    for block in blocks:
        yield process(block, False)
    yield process(block[:, :0], True)


class Chain:
    """A `Process` that runs the planned streams, and checks the result.

    The output has a row for each `kept` channel, or without any, one row for the mix.

    Attributes:
        plan: what to do with the channels. In a live stream it may be replaced between calls.
    """

    def __init__(
        self, model: WindFuse, audio: AudioFile, live: bool, kept: Sequence[int], plan: Plan
    ) -> None:
        self.plan = plan
        open_stream = partial(FeedStream, model, audio.rate, live)
        self._mixer = StreamMixer(open_stream, audio.rate, kept, plan.own_talkers)
        self._check = OutputCheck(audio, live, kept)
        self._live = live
        self._history_samples = _CATCH_UP_SECONDS * audio.rate
        self._history: Tensor | None = None

    def __call__(self, block: Tensor, last: bool) -> Tensor:
        if self._history is None or self._live:
            history = block[:, :0] if self._history is None else self._history
            self._mixer.follow(batched(self.plan.feeds, self._live), history)
            self._history = torch.cat([history, block], dim=-1)[:, -self._history_samples :]
        return self.checked(block, self._mixer(block, last), last)

    def checked(self, block: Tensor, output: Tensor, last: bool) -> Tensor:
        """Run the check alone, and pass the output, (rows, samples), on."""
        self._check.plan = self.plan
        self._check.add(block, output, last)
        return output
