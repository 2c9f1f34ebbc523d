"""Whole clips at 16 kHz, for training and scoring."""

import math
import random
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from windfuse_torch.audio.alignment.following import FARTHEST_SECONDS
from windfuse_torch.audio.alignment.measuring import find_alignment
from windfuse_torch.audio.finding import Source
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.audio.source import check_channels, in_blocks, resampled
from windfuse_torch.data.corpus import Entry, find_corpus
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.storage import ASSETS

SAMPLE_SPEECH = ASSETS / "synthetic_speech"


def load_clip(
    path: Path | Entry, channels: Sequence[int], seconds: float = math.inf, align: bool = True
) -> Tensor:
    """Return up to `seconds` of the channels as (channels, time) at 16 kHz, without offset.

    Two channels are an acoustic and a contact one, and with `align` are brought into step.
    """
    audio = path.open() if isinstance(path, Entry) else open_audio(path)
    paired = align and len(channels) == 2
    check_channels(path, audio.channels, channels)
    wanted = seconds + FARTHEST_SECONDS * paired  # The alignment may shift this much in.
    parts = []
    samples = 0
    chosen = (block[list(channels)] for block in audio.blocks())
    for part in resampled(chosen, audio.rate, SAMPLE_RATE):
        parts.append(part)
        samples += part.shape[-1]
        if samples >= wanted * SAMPLE_RATE:
            break
    clip = torch.cat(parts, dim=-1)
    if paired:
        clip = _in_step(path, clip)
    if seconds < math.inf:
        clip = clip[:, : math.ceil(seconds * SAMPLE_RATE)]
    return clip - clip.mean(-1, keepdim=True)


def _in_step(path: Path | Entry, pair: Tensor) -> Tensor:
    """Shift the sensor of a (2, time) pair into step with the microphone, with a warning."""
    alignment = find_alignment([pair[0]], [pair[1]])
    samples = pair.shape[-1]
    if alignment is None or alignment.in_step:
        return pair
    warnings.warn(f"{path}: {alignment.describe()}", WindFuseWarning, stacklevel=3)
    shifted = (block.numpy() for block in alignment.shifted([pair[1]], SAMPLE_RATE))
    pair = torch.stack([pair[0], torch.from_numpy(next(in_blocks(shifted, samples)))])
    # More than a second with only one recorder running is no pair to train or score on.
    lacking = -alignment.spans[0].lag(0), alignment.spans[-1].lag(samples / SAMPLE_RATE)
    start, end = (round(each * SAMPLE_RATE) if each > 1 else 0 for each in lacking)
    return pair[:, start : samples - end]


def load_clips(
    source: Source, channels: Sequence[int], minutes: float | None = None, seed: int = 0
) -> list[Tensor]:
    """Load every clip that is not silent, or a random choice of them that lasts `minutes`."""
    clips = list(sounding_clips(find_corpus(source), channels, minutes, seed))
    if not clips:
        raise WindFuseError(f"{source}: all of this audio is silent")
    return clips


def sounding_clips(
    entries: Sequence[Entry], channels: Sequence[int], minutes: float | None = None, seed: int = 0
) -> Iterator[Tensor]:
    """Yield the clips of `load_clips` one by one, from a corpus that is listed already."""
    order = list(entries)
    remaining = math.inf if minutes is None else 60 * minutes
    if minutes is not None:
        random.Random(seed).shuffle(order)
    for entry in order:
        clip = load_clip(entry, channels, remaining)
        if clip.any(-1).all():
            yield clip
            remaining -= clip.shape[-1] / SAMPLE_RATE
        if remaining < 0.01:
            break
