"""One or two files as channels that line up and have their roles."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from windfuse_torch.audio.alignment.measuring import find_alignment
from windfuse_torch.audio.alignment.shifting import Alignment
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import AudioFile, check_channels, resampled
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.recordings.roles.assigning import CONFIDENT, assign
from windfuse_torch.recordings.roles.evidence import Evidence, Findings
from windfuse_torch.recordings.roles.plan import MICROPHONE, Layout, Roles
from windfuse_torch.recordings.safety_copies import SafetyCopies


@dataclass(frozen=True)
class Recording:
    """The channels of one or two files, with their roles. `audio` sets rate, length and timing.

    A channel of a `contact` file follows those of `audio`. `shifts` bring sensors into step.
    """

    audio: AudioFile
    contact: tuple[AudioFile, int] | None = None
    roles: Roles = Roles()
    shifts: Mapping[int, Alignment] = field(default_factory=dict)
    microphones: Sequence[int] = ()  # Those that may be restored from one another.
    kept: Sequence[int] = ()  # The channels that the output has, or none if it is a mix.

    def with_roles(self, roles: Roles, layout: Layout) -> "Recording":
        """Return it with these roles. A sensor is no safety copy, and the search takes time."""
        microphones = [each for each in self.microphones if each not in roles.sensors]
        kept = roles.kept if layout.keep_channels else ()
        return replace(self, roles=roles, microphones=microphones, kept=kept)

    def blocks(self, inform: Callable[[str], None] = lambda _: None) -> Iterator[Tensor]:
        """Yield (channels, samples). `inform` is told of clipped channels that were restored."""
        copies = SafetyCopies(self.microphones, self.audio.rate)
        yield from copies.blocks(self._aligned_blocks())
        copies.report(inform)

    def _aligned_blocks(self) -> Iterator[Tensor]:
        rate = self.audio.rate
        shifts = {**({self.audio.channels: Alignment()} if self.contact else {}), **self.shifts}
        sources = {c: shift.shifted(self._channel(c, rate), rate) for c, shift in shifts.items()}
        pending = dict.fromkeys(sources, torch.zeros(0))
        for block in self.audio.blocks():
            if sources:
                block = torch.cat([block, block[: bool(self.contact)]])
            for channel, source in sources.items():
                while len(pending[channel]) < block.shape[-1]:
                    pending[channel] = torch.cat([pending[channel], next(source)])
                block[channel], pending[channel] = pending[channel].tensor_split([block.shape[-1]])
            yield block

    def surveyed(self) -> Findings:
        """Read the whole recording, and return what the channel classifier finds."""
        evidence = Evidence(self.audio.channels + bool(self.contact), self.audio.rate)
        for block in self.blocks():
            evidence.add(block)
        return evidence.findings()

    def measured(self, microphone: int, sensor: int) -> Alignment | None:
        """Compare two channels from end to end. Returns None if they seem unrelated."""
        return find_alignment(*(self._channel(each, SAMPLE_RATE) for each in (microphone, sensor)))

    def _channel(self, channel: int, rate: int) -> Iterator[Tensor]:
        """Yield one channel, unshifted, as (samples,) blocks at `rate`."""
        beyond = channel == self.audio.channels
        audio, index = self.contact if self.contact and beyond else (self.audio, channel)
        return resampled((block[index] for block in audio.blocks()), audio.rate, rate)


def _notice(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", WindFuseWarning, stacklevel=3)


def open_recording(audio: AudioFile, contact_path: Path | None, layout: Layout) -> Recording:
    """Find the roles that `layout` leaves open, and align; each shift gives a warning."""
    if contact_path is None:
        layout.check(audio.path, audio.channels)
        return _classified(Recording(audio), layout)
    other = open_audio(contact_path)
    channel = layout.contact_channel or 0
    check_channels(audio.path, audio.channels, layout.microphones)
    check_channels(contact_path, other.channels, [channel])
    lengths = audio.frames / audio.rate, other.frames / other.rate
    if audio.exact and other.exact and abs(lengths[0] - lengths[1]) > 1:
        _notice(contact_path, "lasts {1:.1f} s, the acoustic file {0:.1f} s".format(*lengths))
    joined = replace(layout, contact_channel=audio.channels)
    recording = _classified(Recording(audio, (other, channel)), joined)
    named = layout.acoustic or layout.contact_channel is not None
    return recording if named else _with_contact_checked(recording)


def _classified(recording: Recording, layout: Layout) -> Recording:
    """Classify the channels, align the sensors, and classify again if any of them moved."""
    audio = recording.audio
    recording = replace(recording, microphones=layout.allowed_microphones(audio.channels))
    settled = layout.settles(audio.channels + bool(recording.contact))
    findings = None if settled else recording.surveyed()
    roles = assign(findings, audio, layout)
    if not layout.align or not layout.use_contact:
        return recording.with_roles(roles, layout)
    # A sensor that is far out of step passes for another talker.
    first, *further = roles.mixed
    strangers = [feed.acoustic for feed in further if first.acoustic not in feed.others]
    suspects = [c for c in strangers if findings and findings.odds.sensor[c] > -CONFIDENT]
    suspects = [channel for channel in suspects if roles.labels[channel] == MICROPHONE]
    matches = {}
    for sensor in (*roles.sensors, *([] if layout.acoustic else suspects)):
        wearers = sorted(roles.mixed, key=lambda feed: feed.contact != sensor)
        for microphone in (feed.acoustic for feed in wearers if feed.acoustic != sensor):
            if alignment := recording.measured(microphone, sensor):
                matches[sensor] = microphone, alignment
                break
    if recording.contact and audio.channels not in matches:
        _notice(audio.path, "shares no speech with the contact file, so they are taken as in step")
    shifts = {sensor: found for sensor, (_, found) in matches.items() if not found.in_step}
    if findings and (shifts or matches.keys() & suspects):
        findings = replace(recording, shifts=shifts).surveyed() if shifts else findings
        for sensor, (microphone, _) in matches.items():
            findings.odds.apart[microphone, sensor] = -CONFIDENT
        if matches.keys() <= set((better := assign(findings, audio, layout)).sensors):
            roles = better
    shifts = {sensor: shift for sensor, shift in shifts.items() if sensor in roles.sensors}
    for shift in shifts.values():
        _notice(audio.path, shift.describe())
    return replace(recording.with_roles(roles, layout), shifts=shifts)


def _with_contact_checked(recording: Recording) -> Recording:
    """Doubt a contact file that sounds like a microphone."""
    findings = recording.surveyed()
    roles = recording.roles
    microphone = roles.feeds[0].acoustic
    sensor = recording.audio.channels
    own, other = findings.odds.sensor[[microphone, sensor]].tolist()
    if own > CONFIDENT and other < 0:
        doubt = "the files look swapped; --contact names the contact sensor's file"
    elif other < -CONFIDENT or findings.copies[microphone, sensor]:
        doubt = "the contact file sounds like a microphone, not like a sensor"
    else:
        return recording
    return replace(recording, roles=replace(roles, doubts=(*roles.doubts, doubt)))
