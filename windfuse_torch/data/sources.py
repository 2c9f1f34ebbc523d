"""From the folders, files and shards that a user names to the clips that scenes are made of."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeGuard

import torch
from torch import Tensor

from windfuse_torch.audio.finding import Source
from windfuse_torch.data.clips import Clips
from windfuse_torch.data.corpus import Entry, find_corpus, name_some
from windfuse_torch.data.loading import load_clip
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.simulation.shaping import from_db, rms

logger = logging.getLogger(__name__)
Recordings = Source | Sequence[Tensor]  # Paths, or clips at 16 kHz.
_ALIKE = from_db(4)  # Two microphones on one device hear noise within this ratio of each other.


@dataclass(frozen=True)
class Reader:
    """Loads each kind of recording at 16 kHz. A source of None gives no clips.

    A `contact` source holds the sensor's files, which are paired with the others by name.

    Attributes:
        exclude: glob patterns of the files, or the Parquet rows, to leave out
        columns: the audio columns of any Parquet shards: acoustic, then contact
    """

    exclude: Sequence[str] = ()
    columns: Sequence[str] | None = None

    def entries(self, source: Source, contact: Source | None = None) -> list[Entry]:
        """List the recordings that are not excluded, without reading their sound."""
        found = [
            entry
            for entry in find_corpus(source, contact, self.columns)
            if not any(is_named(entry, pattern) for pattern in self.exclude)
        ]
        if not found:
            raise WindFuseError(f"{source}: exclude leaves no file")
        return found

    def mono(self, source: Recordings | None) -> Clips:
        """Return the first channel of each recording, as (time,)."""
        if not is_paths(source):
            return _given(source, "(time,)")
        entries = self.entries(source)
        return _sounding(source, ((entry, load_clip(entry, [0])[0]) for entry in entries))

    def pairs(
        self,
        source: Recordings | None,
        contact: Source | None = None,
        channels: Sequence[int] = (0, 1),
    ) -> Clips:
        """Return the acoustic and the contact channel of speech, aligned, as (2, time)."""
        if not is_paths(source):
            return _given(source, "(2, time)")
        entries = self.entries(source, contact)
        return _sounding(source, ((entry, load_clip(entry, channels)) for entry in entries))

    def responses(self, source: Source | None) -> list[Tensor]:
        """Return (2, time) impulse responses, with the delay between the microphones kept."""
        entries = [] if source is None else self.entries(source)
        return [load_clip(entry, [0, 1], align=False) for entry in entries]

    def noise(
        self,
        source: Recordings | None,
        contact: Source | None = None,
        channels: Sequence[int] | None = None,
    ) -> Clips:
        """Return wind or other noise as (time,), or as (2, time) with the sensor's channel.

        Args:
            channels: the acoustic and any contact channel of the files that have several. None
                takes 0 and 1, except in a folder that also holds mono files: such a collection
                comes from many recorders, and its stereo files from two microphones.
        """
        if not is_paths(source):
            return _given(source, "(time,)", "(2, time)")
        groups = _by_origin(self, source, contact)
        loaded = (each for group in groups for each in _load_noise(group, channels))
        clips = _sounding(source, loaded)
        paired = [clip for clip in clips if clip.ndim == 2]
        if paired:
            logger.info("%s: %d of %d recordings have a sensor", source, len(paired), len(clips))
        unstated = channels is None and contact is None and not self.columns
        if unstated and any(map(_is_stereo, paired)):
            _warn(
                f"{source}: channel 1 is taken as the contact sensor, but is much like channel 0. "
                "If it is a second microphone, set the noise channels to 0 alone"
            )
        return clips


def is_named(entry: Entry, pattern: str) -> bool:
    """Whether a glob pattern fits the end of a recording's path, or that of one of its files."""
    return any(path.match(pattern) for path in (Path(str(entry)), *entry.files))


def is_paths(source: object) -> TypeGuard[Source]:
    """Whether a source names files, and does not hold the clips themselves."""
    listed = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(each, str | PathLike) for each in listed)


def _given(clips: Any, *shapes: str) -> Clips:
    """Check the clips that come as tensors, which must have one of the `shapes`."""
    names = {(): "(time,)", (2,): "(2, time)"}
    clips = [] if clips is None else clips if isinstance(clips, Sequence) else [clips]
    for clip in clips:
        is_sound = isinstance(clip, Tensor) and clip.is_floating_point() and clip.ndim > 0
        if not (is_sound and names.get(tuple(clip.shape[:-1])) in shapes):
            got = f"{clip.dtype} {tuple(clip.shape)}" if isinstance(clip, Tensor) else type(clip)
            raise WindFuseError(f"a clip must be a float tensor {' or '.join(shapes)}, got {got}")
        if not (clip.isfinite().all() and clip.any(-1).all()):
            raise WindFuseError("a clip is silent, or holds NaN or infinite values")
    return Clips(clip.detach().float().cpu() for clip in clips)


def _sounding(source: object, loaded: Iterable[tuple[Entry, Tensor]]) -> Clips:
    """Keep the clips in which no channel is silent, and name the others."""
    silent = []

    def kept() -> Iterator[Tensor]:
        for entry, clip in loaded:
            if clip.any(-1).all():
                yield clip
            else:
                silent.append(entry)

    clips = Clips(kept())
    if not clips:
        raise WindFuseError(f"{source}: all of this audio is silent")
    if silent:
        _warn(f"left out, since a channel is silent: {name_some(silent)}")
    return clips


def _by_origin(reader: Reader, source: Any, contact: Source | None) -> list[list[Entry]]:
    """Return the recordings of each folder, glob or file that `source` lists."""
    kept = reader.entries(source, contact)
    if contact is not None or isinstance(source, str | PathLike):
        return [kept]
    places = set(map(str, kept))
    groups = (find_corpus(each, None, reader.columns) for each in source)
    return [[entry for entry in group if str(entry) in places] for group in groups]


def _load_noise(
    entries: Sequence[Entry], channels: Sequence[int] | None
) -> Iterator[tuple[Entry, Tensor]]:
    """Load the noise of one origin, as `Reader.noise` describes."""
    is_mono = [entry.open().channels == 1 for entry in entries]
    if channels is None and any(is_mono) and not all(is_mono):
        stereo = [entry for entry, mono in zip(entries, is_mono, strict=True) if not mono]
        _warn(
            f"only channel 0 is used of {name_some(stereo)}, as the files beside it are mono. "
            "If channel 1 is a contact sensor, set the noise channels to 0 and 1"
        )
        channels = [0]
    for entry, mono in zip(entries, is_mono, strict=True):
        clip = load_clip(entry, [0] if mono else channels or [0, 1], align=False)
        has_sensor = len(clip) == 2 and clip[1].any() and not torch.equal(*clip)
        yield entry, clip if has_sensor else clip[0]


def _is_stereo(clip: Tensor) -> bool:
    """Whether (2, time) channels have about the same level, both overall and in the treble."""
    ratios = (rms(each[0]) / rms(each[1]) for each in (clip, clip.diff()))
    return all(1 / _ALIKE < ratio < _ALIKE for ratio in ratios)


def _warn(notice: str) -> None:
    warnings.warn(notice, WindFuseWarning, stacklevel=4)
