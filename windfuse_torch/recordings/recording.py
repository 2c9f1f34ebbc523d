"""One or two files as an acoustic and a contact channel that line up."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, repeat
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.audio.reading import BLOCK, AudioFile, check_channels, open_audio
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.functional.resampling import Resampler, resample
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.recordings.inspection import find_lag, is_buried, looks_alike, looks_swapped

_EXCERPT_SECONDS = 20
_EXCERPTS = 6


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
    """The acoustic file sets the rate and the length. `lag`: samples by which contact is late."""

    acoustic: AudioFile
    acoustic_channel: int
    contact: AudioFile | None
    contact_channel: int
    lag: int = 0

    def blocks(self) -> Iterator[Tensor]:
        """Yield (2, samples), or (1, samples) without a contact channel."""
        contact, pending = self._contact_blocks(), torch.zeros(0)
        for block in self.acoustic.blocks():
            acoustic = block[self.acoustic_channel]
            if self.contact is None:
                yield acoustic[None]
                continue
            while len(pending) < len(acoustic):
                pending = torch.cat([pending, next(contact)])
            yield torch.stack([acoustic, pending[: len(acoustic)]])
            pending = pending[len(acoustic) :]

    def _contact_blocks(self) -> Iterator[Tensor]:
        """Yield the shifted contact channel at the acoustic rate, without end."""
        assert self.contact is not None
        resampler, skip = Resampler(self.contact.rate, self.acoustic.rate), self.lag
        rest = torch.zeros(1)
        for block in chain(self.contact.blocks(), [None]):
            if block is None:
                samples = resampler.process(rest[:0], last=True)
            else:
                samples = resampler.process(block[self.contact_channel])
                rest = block[self.contact_channel].mean(0, keepdim=True)
            if skip < 0:  # Gaps are filled with the offset, or it would click.
                samples, skip = torch.cat([rest.expand(-skip), samples]), 0
            yield samples[skip:]
            skip = max(0, skip - len(samples))
        yield from repeat(rest.expand(BLOCK))

    def excerpts(self) -> Iterator[Tensor]:
        """Yield the opening stretches at 16 kHz, (2, time) each."""
        rate, parts, count = self.acoustic.rate, [], 0
        for block in chain(self.blocks(), [None]):
            parts += [] if block is None else [block]
            enough = sum(part.shape[-1] for part in parts) >= _EXCERPT_SECONDS * rate
            if parts and (enough or block is None):
                excerpt = resample(torch.cat(parts, dim=-1), rate, SAMPLE_RATE)
                yield excerpt - excerpt.mean(-1, keepdim=True)
                parts, count = [], count + 1
            if count == _EXCERPTS:
                return


def _notice(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", WindFuseWarning, stacklevel=3)


def open_recording(path: Path, contact_path: Path | None, layout: Layout) -> Recording:
    """Open, check the choice of channels, and align; each correction gives a warning."""
    audio = open_audio(path)
    if contact_path is None:
        acoustic, contact = layout.channels(path, audio.channels)
        if contact is None:
            return Recording(audio, acoustic, None, 0)
        recording = Recording(audio, acoustic, audio, contact)
    else:
        other = open_audio(contact_path)
        acoustic, contact = layout.acoustic_channel or 0, layout.contact_channel or 0
        check_channels(path, audio.channels, [acoustic])
        check_channels(contact_path, other.channels, [contact])
        recording = Recording(audio, acoustic, other, contact)
        lengths = audio.frames / audio.rate, other.frames / other.rate
        if all(lengths) and abs(lengths[0] - lengths[1]) > 1:
            _notice(contact_path, "lasts {1:.1f} s, the acoustic file {0:.1f} s".format(*lengths))
    return _inspected(recording, layout)


def _inspected(recording: Recording, layout: Layout) -> Recording:
    path, lag, evidence = recording.acoustic.path, None, None
    for excerpt in recording.excerpts():  # Until one has enough speech to tell.
        if (lag := find_lag(excerpt)) is not None:
            shifted = pad(excerpt[1], (-lag, lag))
            evidence = torch.stack([excerpt[0], shifted])
            break
    if lag is None or evidence is None:
        return recording
    if layout.acoustic_channel is None and layout.contact_channel is None:
        if looks_alike(evidence):
            _notice(
                path,
                "the channels look identical or like ordinary stereo, so only the first is used; "
                "--contact-channel names the contact sensor, --no-contact says there is none",
            )
            return replace(recording, contact=None)
        if looks_swapped(evidence):
            if recording.contact is not recording.acoustic:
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
                recording, lag = replace(recording, acoustic_channel=1, contact_channel=0), -lag
    # A few milliseconds are the body's own delay, which the RTF takes up.
    if layout.align and abs(lag) > 0.003 * SAMPLE_RATE:
        milliseconds, when = 1000 * abs(lag) / SAMPLE_RATE, "late" if lag > 0 else "early"
        _notice(path, f"the contact channel was {milliseconds:.1f} ms {when}, and is now aligned")
        recording = replace(recording, lag=round(lag * recording.acoustic.rate / SAMPLE_RATE))
    return recording
