"""Sound from any reader, as checked blocks. No size from a header is ever allocated."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.dsp.resampling import HIGHEST_RATE, LOWEST_RATE, Resampler
from windfuse_torch.errors import WindFuseError
from windfuse_torch.streaming.stream import LARGEST_SAMPLE

MOST_CHANNELS = 64
MOST_HOURS = 100
BLOCK = 1 << 16

Chunk = tuple[bytes, bytes]  # A WAV chunk's label and body.
Piece = tuple[int, np.ndarray]  # A rate, and float32 (channels, samples) at that rate.
Names = tuple[str, ...]  # Each channel's place, as FFmpeg calls it, or "" where none is known.


class Track(NamedTuple):
    """One sound track of a file."""

    stream: int  # FFmpeg's index, which counts pictures and subtitles too.
    channels: range  # Which of the file's channels it gives.
    aside: bool = False  # Marked as a commentary, a dub or a description, or in another language.
    default: bool = True  # Whether players choose it.


class Part(NamedTuple):
    """A stream, or the file itself. `name` and the keys of `facts` are a warning's words."""

    name: str
    facts: Mapping[str, object]


@dataclass(frozen=True)
class AudioFile:
    """A readable file or pipe. `format` and `subtype` are named as in libsndfile.

    `names` has an entry for each channel: "FL", "FR", "FC", "LFE", "BL", "SL" and so on, "AMBI0"
    (W), "AMBI1" (Y), "AMBI2" (Z), "AMBI3" (X) and up for ambisonics, and "" for a mono track or
    where the file has no layout. Some programs write a layout for any four or six channels.
    `tracks` has at least one entry, and at least one that is not `aside`.
    """

    path: Path
    rate: int
    channels: int
    decode: Callable[[], Iterator[np.ndarray]]
    format: str
    subtype: str
    frames: int = 0  # An estimate unless `exact`, and 0 where there is none.
    exact: bool = False
    tags: Mapping[str, str] = field(default_factory=dict)
    chunks: Sequence[Chunk] = ()
    origin: float = 0  # When the first sample plays, in seconds on the container's clock.
    has_picture: bool = False
    seekable: bool = True  # Whether `path` can be opened again.
    names: Names = ()
    tracks: Sequence[Track] = ()
    parts: Mapping[int, Part] = field(default_factory=dict)  # Noted only if not `seekable`.

    def __post_init__(self) -> None:
        check_layout(self.path, self.rate, self.channels)
        if len(self.names) != self.channels:
            object.__setattr__(self, "names", ("",) * self.channels)
        if sum(len(track.channels) for track in self.tracks) != self.channels:
            object.__setattr__(self, "tracks", [Track(0, range(self.channels))])
        if self.exact:
            check_length(self.path, self.frames / self.rate)

    def names_of(self, channels: Sequence[int]) -> Names:
        """Return the places of these channels."""
        return tuple(self.names[channel] for channel in channels)

    def blocks(self) -> Iterator[Tensor]:
        """Yield float32 (channels, samples) blocks from the start."""
        done = 0
        for block in self.decode():
            valid = np.abs(block) < LARGEST_SAMPLE
            if not valid.all():
                second = (done + int(valid.all(0).argmin())) / self.rate
                raise WindFuseError(f"{self.path}: has NaN or infinite samples at {second:.2f} s")
            done += block.shape[-1]
            yield torch.from_numpy(np.ascontiguousarray(block))
        if not done:
            raise WindFuseError(f"{self.path}: is empty: it holds no samples")


def check_layout(name: object, rate: int, channels: int) -> None:
    """Refuse a rate or a number of channels beyond the limits."""
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        limits = f"{LOWEST_RATE} to {HIGHEST_RATE}"
        raise WindFuseError(f"{name}: claims a rate of {rate} Hz; the limits are {limits}")
    if not 1 <= channels <= MOST_CHANNELS:
        raise WindFuseError(f"{name}: claims {channels} channels; the limit is {MOST_CHANNELS}")


def check_length(name: object, seconds: float) -> None:
    """Refuse a length beyond the limit."""
    if seconds > MOST_HOURS * 3600:
        raise WindFuseError(f"{name}: claims {seconds / 3600:.0f} hours; the limit is {MOST_HOURS}")


def check_channels(name: object, count: int, channels: Sequence[int]) -> None:
    """Refuse channel numbers that a file with `count` channels lacks."""
    for channel in channels:
        if not 0 <= channel < count:
            raise WindFuseError(f"{name}: has no channel {channel}; it has {count}, counted from 0")


def resampled(blocks: Iterable[Tensor], source_rate: int, target_rate: int) -> Iterator[Tensor]:
    """Resample a sequence of (..., samples) blocks as one signal."""
    resampler = Resampler(source_rate, target_rate)
    block = None
    for block in blocks:
        yield resampler.process(block)
    if block is not None:
        yield resampler.process(block[..., :0], last=True)


def conformed(pieces: Iterable[Piece], rate: int, channels: int) -> Iterator[np.ndarray]:
    """Bring pieces to one rate and channel count. Missing channels repeat those there are."""
    for (own_rate, own_channels), run in groupby(pieces, lambda each: (each[0], len(each[1]))):
        chosen = np.arange(channels) % own_channels
        blocks = (torch.from_numpy(samples[chosen]) for _, samples in run)
        yield from (each.numpy() for each in resampled(blocks, own_rate, rate) if each.numel())


def in_blocks(parts: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Cut and join (..., samples) parts into blocks of `size`, and a shorter last one."""
    held = []
    count = 0
    for part in parts:
        held.append(part)
        count += part.shape[-1]
        if count >= size:
            *whole, rest = np.split(np.concatenate(held, -1), range(size, count + 1, size), -1)
            yield from whole
            held = [rest]
            count = rest.shape[-1]
    if count:
        yield np.concatenate(held, -1)


def one_after_another(parts: Sequence[AudioFile]) -> AudioFile:
    """Return the parts of a joined file as one, with the first's rate, sample type and tags."""
    first = parts[0]
    channels = max(part.channels for part in parts)
    if len(parts) == 1:
        return first

    def decode() -> Iterator[np.ndarray]:
        pieces = ((part.rate, block) for part in parts for block in part.decode())
        return conformed(pieces, first.rate, channels)

    frames = sum(part.frames * first.rate // part.rate for part in parts)
    exact = all(part.exact for part in parts)
    return replace(first, channels=channels, decode=decode, frames=frames, exact=exact)
