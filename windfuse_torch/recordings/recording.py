"""One or two files as an acoustic and a contact channel that line up."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile, check_channels, resampled
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.functional.resampling import resample
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.recordings.alignment.measuring import find_alignment
from windfuse_torch.recordings.alignment.shifting import Alignment
from windfuse_torch.recordings.inspection import is_buried, looks_alike, looks_swapped

_EXCERPT_SECONDS = 20


@dataclass(frozen=True)
class Layout:
    """The user's choices. A channel that is None takes its usual place, unless that looks wrong."""

    acoustic_channel: int | None = None
    contact_channel: int | None = None
    use_contact: bool = True
    align: bool = True

    def channels(self, name: object, count: int) -> tuple[int, int | None]:
        """Return the acoustic and the contact channel of one source that has `count` channels."""
        acoustic, contact = self.acoustic_channel, self.contact_channel
        if acoustic is None:
            acoustic = int(contact == 0 and count > 1)
        if contact is None and count > 1:
            contact = int(acoustic == 0)
        if not self.use_contact:
            contact = None
        check_channels(name, count, [acoustic] if contact is None else [acoustic, contact])
        if acoustic == contact:
            raise WindFuseError(f"{name}: channel {acoustic} cannot be both acoustic and contact")
        return acoustic, contact


@dataclass(frozen=True)
class Recording:
    """The acoustic file sets the rate, the length and the timing."""

    acoustic: AudioFile
    acoustic_channel: int
    contact: AudioFile | None
    contact_channel: int
    alignment: Alignment = Alignment()

    def blocks(self) -> Iterator[Tensor]:
        """Yield (2, samples), or (1, samples) without a contact channel."""
        if self.contact is None or (self.contact is self.acoustic and self.alignment.in_step):
            chosen = [self.acoustic_channel, *([self.contact_channel] if self.contact else [])]
            yield from (block[chosen] for block in self.acoustic.blocks())
            return
        rate, pending = self.acoustic.rate, torch.zeros(0)
        contact = self.alignment.shifted(_channel(self.contact, self.contact_channel, rate), rate)
        for acoustic in _channel(self.acoustic, self.acoustic_channel, rate):
            while len(pending) < len(acoustic):
                pending = torch.cat([pending, next(contact)])
            if len(acoustic):
                yield torch.stack([acoustic, pending[: len(acoustic)]])
            pending = pending[len(acoustic) :]

    def measured(self) -> Alignment | None:
        """Compare the channels from end to end. Returns None if they seem unrelated."""
        assert self.contact is not None
        return find_alignment(
            _channel(self.acoustic, self.acoustic_channel, SAMPLE_RATE),
            _channel(self.contact, self.contact_channel, SAMPLE_RATE),
        )

    def excerpt(self) -> Tensor:
        """Return (2, time) at 16 kHz, from where the channels first share a sound."""
        rate, parts, done = self.acoustic.rate, [], 0
        start = round(max(0, self.alignment.first_match - 3) * rate)
        for block in self.blocks():
            parts += [block[:, max(0, start - done) :]] if done + block.shape[-1] > start else []
            done += block.shape[-1]
            if done >= start + _EXCERPT_SECONDS * rate:
                break
        excerpt = resample(torch.cat(parts, dim=-1), rate, SAMPLE_RATE)
        return excerpt - excerpt.mean(-1, keepdim=True)


def _channel(audio: AudioFile, channel: int, rate: int) -> Iterator[Tensor]:
    return resampled((block[channel] for block in audio.blocks()), audio.rate, rate)


def _notice(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", WindFuseWarning, stacklevel=3)


def open_recording(audio: AudioFile, contact_path: Path | None, layout: Layout) -> Recording:
    """Check the choice of channels, and align; each correction gives a warning."""
    if contact_path is None:
        acoustic, contact = layout.channels(audio.path, audio.channels)
        if contact is None:
            return Recording(audio, acoustic, None, 0)
        return _inspected(Recording(audio, acoustic, audio, contact), layout)
    other = open_audio(contact_path)
    acoustic, contact = layout.acoustic_channel or 0, layout.contact_channel or 0
    check_channels(audio.path, audio.channels, [acoustic])
    check_channels(contact_path, other.channels, [contact])
    lengths = audio.frames / audio.rate, other.frames / other.rate
    if audio.exact and other.exact and abs(lengths[0] - lengths[1]) > 1:
        _notice(contact_path, "lasts {1:.1f} s, the acoustic file {0:.1f} s".format(*lengths))
    return _inspected(Recording(audio, acoustic, other, contact), layout)


def _inspected(recording: Recording, layout: Layout) -> Recording:
    path, one_file = recording.acoustic.path, recording.contact is recording.acoustic
    named = layout.acoustic_channel is not None or layout.contact_channel is not None
    if named and not layout.align:
        return recording
    if (alignment := recording.measured()) is None:
        if layout.align and not one_file:
            _notice(path, "shares no speech with the contact file, so they are taken as in step")
        return recording
    if not named:
        evidence = replace(recording, alignment=alignment).excerpt()
        if looks_alike(evidence):
            _notice(
                path,
                "the channels look identical or like ordinary stereo, so only the first is used; "
                "--contact-channel names the contact sensor, --no-contact says there is none",
            )
            return replace(recording, contact=None)
        if looks_swapped(evidence):
            if not one_file:
                _notice(path, "the files look swapped; --contact names the contact sensor's file")
            # Swapping a proper recording would ruin it, so that takes twice the evidence, and a
            # first channel that is not merely drowned by wind.
            elif not looks_swapped(evidence, margin=14) or is_buried(evidence[0]):
                _notice(path, "the channels may be swapped; if so, pass --acoustic-channel 1")
            else:
                _notice(
                    path,
                    "the channels look swapped, so channel 1 is taken as the acoustic one; "
                    "--acoustic-channel 1 confirms this, --acoustic-channel 0 overrules it",
                )
                swapped = replace(recording, acoustic_channel=1, contact_channel=0)
                return _inspected(swapped, replace(layout, acoustic_channel=1))
    if not layout.align or alignment.in_step:
        return recording
    _notice(path, alignment.describe())
    return replace(recording, alignment=alignment)
