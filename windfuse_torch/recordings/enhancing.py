"""Enhancement from files to files."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from windfuse_torch.audio.encodings import Encoding, TooManyChannels, choose_encoding
from windfuse_torch.audio.pcm import FLOATS
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.devices import explained_out_of_memory
from windfuse_torch.dsp.spectral import FRAME
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line, warn_of_ignored
from windfuse_torch.files import check_writable, identity, refuse_input
from windfuse_torch.methods import METHODS
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.chain import Chain, run_stream
from windfuse_torch.recordings.jobs import Job
from windfuse_torch.recordings.ledger import Ledger
from windfuse_torch.recordings.recording import Recording, open_recording
from windfuse_torch.recordings.roles.plan import UNTOUCHED, Layout, Plan, Roles
from windfuse_torch.reporting.overview import Overview

_BATCH = 8  # Files
_LONGEST_BATCHED_SECONDS = 14


class _Waiting(NamedTuple):
    """A short file that waits for its batch."""

    job: Job
    recording: Recording
    channels: Tensor  # (channels, time)


@dataclass(frozen=True)
class FileEnhancer:
    """Enhances files with one model and one set of flags.

    Attributes:
        may_mix: whether a type that cannot hold the channels gets a mix, and is not refused
        as_float: whether to write float samples, where the type has them
        plot: whether to draw spectrograms beside each output
        live: whether to treat a file as a live stream
        progress: whether to show progress bars, and lines that are no warnings
        ledger: where finished jobs are noted
    """

    model: WindFuse
    device: torch.device
    layout: Layout
    overwrite: bool = False
    may_mix: bool = True
    as_float: bool = False
    plot: bool = False
    live: bool = False
    progress: bool = True
    ledger: Ledger | None = None

    def run(self, jobs: Sequence[Job]) -> Iterator[WindFuseError | None]:
        """Do every job that can be done, and yield for each its error or None."""
        inputs = {identity(p) for job in jobs for p in job.inputs if p.exists()}
        batch: list[_Waiting] = []
        for job in jobs:
            try:
                with _blamed_on(job):
                    recording = self._open(job, inputs)
                    channels = self._if_short(recording) if len(jobs) > 1 else None
                    if channels is None:
                        self._write(job, recording, self.enhanced(recording))
            except WindFuseError as error:
                yield error
                continue
            if channels is None:
                yield None
                continue
            if batch and (
                len(batch) == _BATCH or batch[0].recording.audio.rate != recording.audio.rate
            ):
                yield from self._finish(batch)
                batch = []
            batch.append(_Waiting(job, recording, channels))
        yield from self._finish(batch)

    def _plan(self, recording: Recording) -> Plan:
        return recording.roles.plan(self.layout, recording.kept)

    def _chain(self, recording: Recording) -> Chain:
        return Chain(self.model, recording.audio, self.live, recording.kept, self._plan(recording))

    def inform(self, audio: AudioFile, text: str) -> None:
        """Give a line about a file, unless only warnings are wanted."""
        if self.progress:
            tqdm.write(f"{audio.path}: {text}", sys.stderr)

    def tell(self, audio: AudioFile, roles: Roles) -> None:
        """Give one line about the channels. Doubts, and what a missing sensor costs, warn."""
        doubts = list(roles.doubts)
        fallback = METHODS[self.model.method].without_contact
        if any(feed.contact is None for feed in roles.mixed) and fallback != self.model.method:
            doubts.append(f"without a sensor, the method {fallback} stands in")
        if self.layout.wearer_only and not roles.sensors:
            doubts.append("without a sensor, --keep wearer cannot tell the wearer from others")
        if self.model.frame != FRAME and any(feed.others for feed in roles.feeds):
            doubts.append(f"microphones are not combined, since that needs frames of {FRAME}")
        if self.layout.background and any(len(group) > 1 for group in self.layout.acoustic):
            doubts.append("microphones are not combined, since that would change the background")
        line = ". ".join([roles.describe(audio.channels), *doubts])
        if doubts:
            warnings.warn(f"{audio.path}: {line}", WindFuseWarning, stacklevel=2)
        else:
            self.inform(audio, line)

    def check_float(self, target: Path, encoding: Encoding) -> None:
        """Warn if float samples were asked for, and the output's type has none."""
        if self.as_float and encoding.subtype not in FLOATS:
            notice = f"{target}: --float does nothing, since this type has no float samples"
            warn_of_ignored([notice])

    def enhanced(self, recording: Recording) -> Iterator[Tensor]:
        """Yield the enhanced recording as (rows, samples) blocks, in flat memory."""
        audio = recording.audio
        blocks = recording.blocks(partial(self.inform, audio))
        seconds = round(audio.frames / audio.rate, 1)
        hidden = None if self.progress else True  # None hides it unless there is a terminal.
        style = "{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"
        with tqdm(
            None, audio.path.name, seconds or 1, False, disable=hidden, bar_format=style
        ) as bar:
            for block in run_stream(self._chain(recording), blocks):
                if not bar.disable:
                    bar.update(min(block.shape[-1] / audio.rate, seconds - bar.n))
                yield block

    def _if_short(self, recording: Recording) -> Tensor | None:
        """Return the (channels, time) samples if they suit a batch. A header may guess wrong."""
        room = _LONGEST_BATCHED_SECONDS * recording.audio.rate
        parts = []
        feeds = self._plan(recording).feeds
        if (
            len(feeds) != 1
            or len(recording.kept) > 1
            or feeds[0].others
            or feeds[0].contact is None
        ):
            return None
        if self.live or recording.audio.frames >= room:
            return None
        for block in recording.blocks():
            parts.append(block)
            if (room := room - block.shape[-1]) <= 0:
                return None
        return torch.cat(parts, dim=-1)

    def _open(self, job: Job, inputs: set[tuple[int, int]]) -> Recording:
        for target in (job.target, *([_plot_path(job)] if self.plot else [])):
            refuse_input(target, inputs)
            check_writable(target, self.overwrite)
        audio = open_audio(job.source)
        choose_encoding(job.target, audio, self.as_float)  # To refuse before any work.
        recording = open_recording(audio, job.contact, self.layout)
        try:
            choose_encoding(job.target, audio, self.as_float, recording.kept)
        except TooManyChannels as error:
            if not self.may_mix:
                raise
            warnings.warn(f"{error}, or keep this mono mix", WindFuseWarning, stacklevel=2)
            return replace(recording, kept=())
        return recording

    def _finish(self, batch: list[_Waiting]) -> Iterator[WindFuseError | None]:
        """Enhance and write a batch. If it fails, it is halved until one file is to blame."""
        if not batch:
            return
        try:
            with _blamed_on(batch[0].job), torch.inference_mode():
                pairs = [self._pair(recording, channels) for _, recording, channels in batch]
                results = self.model.enhance_batch(pairs, batch[0].recording.audio.rate)
        except WindFuseError as error:
            # A new error, because this one's traceback would hold on to the memory.
            failure = WindFuseError(str(error))
            results = []
        if not results and len(batch) == 1:
            yield failure
        elif not results:
            yield from self._finish(batch[: len(batch) // 2])
            yield from self._finish(batch[len(batch) // 2 :])
        for (job, recording, channels), speech in zip(batch, results, strict=False):
            try:
                with _blamed_on(job):
                    output = self._chain(recording).checked(channels, speech[None].cpu(), True)
                    self._write(job, recording, [output])
                yield None
            except WindFuseError as error:
                yield error

    def _pair(self, recording: Recording, channels: Tensor) -> tuple[Tensor, Tensor]:
        acoustic, contact = channels[self._plan(recording).feeds[0].channels].to(self.device)
        return acoustic, contact

    def _write(self, job: Job, recording: Recording, blocks: Iterable[Tensor]) -> None:
        """Write the enhanced (rows, samples) blocks and any plot, and tell the roles."""
        audio = recording.audio
        roles = recording.roles
        kept = recording.kept
        encoding = choose_encoding(job.target, audio, self.as_float, kept)
        self.check_float(job.target, encoding)
        used = [channel for channel, label in roles.labels.items() if label not in UNTOUCHED]
        shown = [feed.acoustic for feed in roles.mixed]
        after = Overview(audio.rate)

        def plotted(block: Tensor) -> Tensor:
            after.add(block[[kept.index(channel) for channel in shown] if kept else [0]].sum(0))
            return block

        blocks = map(plotted, blocks) if self.plot else blocks
        write_audio(job.target, blocks, audio.rate, encoding, self.overwrite, like=audio, used=used)
        if self.ledger:
            self.ledger.add(job.inputs, job.target)
        if self.plot:
            from windfuse_torch.reporting.figures import save_figure, spectrogram_figure

            before = Overview(audio.rate)
            for block in audio.blocks():
                before.add(block[shown].sum(0))
            figure = spectrogram_figure({"before": before, "after": after})
            save_figure(figure, _plot_path(job), self.overwrite)
        self.tell(audio, roles)


def _plot_path(job: Job) -> Path:
    return job.target.with_name(f"{job.target.name}.png")


@contextmanager
def _blamed_on(job: Job) -> Iterator[None]:
    """Turn any failure into this file's error, so that the rest of a folder is still done."""
    try:
        with explained_out_of_memory(f"{job.source}: "):
            yield
    except WindFuseError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {one_line(error)}"
        raise WindFuseError(f"{job.source}: could not be enhanced ({cause})") from error
