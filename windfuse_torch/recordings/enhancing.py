"""Enhancement from files to files."""

import glob
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from windfuse_torch.audio.encodings import SOUND_SUFFIXES, choose_encoding, own_suffix
from windfuse_torch.audio.finding import audio_in_folder, is_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile
from windfuse_torch.audio.writing import write_audio
from windfuse_torch.devices import explained_out_of_memory
from windfuse_torch.errors import WindFuseError, WindFuseWarning, one_line
from windfuse_torch.files import check_writable, identity, refuse_input
from windfuse_torch.methods import METHODS
from windfuse_torch.model import WindFuse
from windfuse_torch.recordings.mixing import Process, StreamMixer
from windfuse_torch.recordings.recording import Recording, open_recording
from windfuse_torch.recordings.roles.plan import Feed, Layout, Roles
from windfuse_torch.reporting.overview import Overview

_BATCH = 8
_LONGEST_BATCHED_SECONDS = 14


class Job(NamedTuple):
    source: Path
    contact: Path | None
    target: Path


_Waiting = tuple[Job, Recording, Tensor]


def output_suffix(source: Path, same_type: bool) -> str:
    """Sound from a video or an m4a is written as WAV, unless it is to keep its type."""
    if not same_type:
        return source.suffix if source.suffix.lower() in SOUND_SUFFIXES else ".wav"
    if (suffix := own_suffix(source)) != source.suffix:
        notice = f"{source}: its own type cannot be written, so the output is a {suffix}"
        warnings.warn(notice, WindFuseWarning, stacklevel=2)
    return suffix


def folder_jobs(
    folder: Path, contact_folder: Path | None, output: Path, same_type: bool = False
) -> list[Job]:
    """Mirror a folder's audio under `output`, with a target of its own for each file."""
    if output.exists() and (not output.is_dir() or output.samefile(folder)):
        raise WindFuseError(f"{output}: the output must be a folder other than the input")
    skipped = [each.resolve() for each in (output, contact_folder) if each]
    inside = [each for each in skipped if folder.resolve() in each.parents]
    names = [
        path.relative_to(folder)
        for path in audio_in_folder(folder)
        if not any(each in path.resolve().parents for each in inside)
    ]
    if not names:
        raise WindFuseError(f"{folder}: no audio files found")
    wanted = {name: name.with_suffix(output_suffix(folder / name, same_type)) for name in names}
    targets, taken = {}, set()
    # Files that can keep their name choose first. Many disks ignore case and accent encoding.
    for name in sorted(names, key=lambda name: wanted[name] != name):
        target, number = wanted[name], 1
        while (key := unicodedata.normalize("NFC", str(target)).casefold()) in taken:
            number += 1
            target = wanted[name].with_stem(f"{name.stem}_{number}")
        targets[name] = target
        taken.add(key)
    return [
        Job(folder / n, contact_folder and _partner(contact_folder / n), output / targets[n])
        for n in names
    ]


def _partner(path: Path) -> Path:
    """A camera and a recorder differ in suffix, so `a.wav` stands in for a missing `a.mp4`."""
    if path.exists():
        return path
    found = path.parent.glob(f"{glob.escape(path.stem)}.*")
    others = [each for each in found if each.stem == path.stem and is_audio(each)]
    return others[0] if len(others) == 1 else path


def run_stream(process: Process, blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """Map (channels, samples) blocks, of which there is at least one, to (rows, samples)."""
    for block in blocks:
        yield process(block, False)
    yield process(block[:, :0], True)


@dataclass(frozen=True)
class FileEnhancer:
    model: WindFuse
    device: torch.device
    layout: Layout
    overwrite: bool = False
    as_float: bool = False
    plot: bool = False
    live: bool = False
    progress: bool = True

    def run(self, jobs: Sequence[Job]) -> Iterator[WindFuseError | None]:
        """Do every job that can be done, and yield for each its error or None."""
        inputs = {identity(p) for job in jobs for p in job[:2] if p is not None and p.exists()}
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
            if batch and (len(batch) == _BATCH or batch[0][1].audio.rate != recording.audio.rate):
                yield from self._finish(batch)
                batch = []
            batch.append((job, recording, channels))
        yield from self._finish(batch)

    def kept(self, recording: Recording) -> list[int]:
        """Return the channels that the output has, or none if it is a mix."""
        return recording.roles.kept(recording.audio.channels) if self.layout.keep_channels else []

    def _feeds(self, recording: Recording) -> list[Feed]:
        return recording.roles.feeds(self.kept(recording))

    def tell(self, audio: AudioFile, roles: Roles) -> None:
        """Give one line about the channels. Doubts, and what a missing sensor costs, warn."""
        doubts, fallback = list(roles.doubts), METHODS[self.model.method].without_contact
        if any(feed.contact is None for feed in roles.feeds()) and fallback != self.model.method:
            doubts.append(f"without a sensor, the method {fallback} stands in")
        if self.layout.wearer_only and not roles.sensors:
            doubts.append("without a sensor, --keep wearer cannot tell the wearer from others")
        line = ". ".join([f"{audio.path}: {roles.describe(audio.channels)}", *doubts])
        if doubts:
            warnings.warn(line, WindFuseWarning, stacklevel=2)
        elif self.progress:
            tqdm.write(line, sys.stderr)

    def enhanced(self, recording: Recording) -> Iterator[Tensor]:
        """Yield the enhanced recording as (rows, samples) blocks, in flat memory."""
        audio = recording.audio
        mixer = StreamMixer(self.model, audio.rate, self.live, self.kept(recording))
        mixer.follow(self._feeds(recording), torch.zeros(audio.channels + 1, 0))
        seconds, hidden = round(audio.frames / audio.rate, 1), None if self.progress else True
        style = "{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"
        with tqdm(
            None, audio.path.name, seconds or 1, False, disable=hidden, bar_format=style
        ) as bar:
            for block in run_stream(mixer, recording.blocks()):
                if not bar.disable:
                    bar.update(min(block.shape[-1] / audio.rate, seconds - bar.n))
                yield block

    def _if_short(self, recording: Recording) -> Tensor | None:
        """Return the (2, time) samples if they suit a batch. A header's length may be a guess."""
        room, parts = _LONGEST_BATCHED_SECONDS * recording.audio.rate, []
        feed, *more = self._feeds(recording)
        if more or feed.others or feed.contact is None:
            return None
        if self.live or recording.audio.frames >= room:
            return None
        for block in recording.blocks():
            parts.append(block[feed.channels])
            if (room := room - block.shape[-1]) <= 0:
                return None
        return torch.cat(parts, dim=-1)

    def _open(self, job: Job, inputs: set[tuple[int, int]]) -> Recording:
        for target in (job.target, *([_plot_path(job)] if self.plot else [])):
            refuse_input(target, inputs)
            check_writable(target, self.overwrite)
        audio = open_audio(job.source)
        choose_encoding(job.target, audio, self.as_float)  # To refuse before any work.
        return open_recording(audio, job.contact, self.layout)

    def _finish(self, batch: list[_Waiting]) -> Iterator[WindFuseError | None]:
        """A batch that fails, as for lack of memory, is halved until one file is to blame."""
        if not batch:
            return
        try:
            with _blamed_on(batch[0][0]), torch.inference_mode():
                pairs = [(each[0].to(self.device), each[1].to(self.device)) for _, _, each in batch]
                results = self.model.enhance_batch(pairs, batch[0][1].audio.rate)
        except WindFuseError as error:
            # A new error, because this one's traceback would hold on to the memory.
            results, failure = [], WindFuseError(str(error))
        if not results and len(batch) == 1:
            yield failure
        elif not results:
            yield from self._finish(batch[: len(batch) // 2])
            yield from self._finish(batch[len(batch) // 2 :])
        for (job, recording, _), speech in zip(batch, results, strict=False):
            try:
                with _blamed_on(job):
                    self._write(job, recording, [speech[None].cpu()])
                yield None
            except WindFuseError as error:
                yield error

    def _write(self, job: Job, recording: Recording, blocks: Iterable[Tensor]) -> None:
        audio, roles, kept = recording.audio, recording.roles, self.kept(recording)
        encoding = choose_encoding(job.target, audio, self.as_float, kept)
        used = {channel for feed in self._feeds(recording) for channel in feed.channels}
        shown, after = [feed.acoustic for feed in roles.feeds()], Overview(audio.rate)

        def plotted(block: Tensor) -> Tensor:
            after.add(block[[kept.index(channel) for channel in shown] if kept else [0]].sum(0))
            return block

        blocks = map(plotted, blocks) if self.plot else blocks
        write_audio(job.target, blocks, audio.rate, encoding, self.overwrite, like=audio, used=used)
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
