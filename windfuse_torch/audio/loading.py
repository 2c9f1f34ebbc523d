"""Whole clips at 16 kHz, for training and scoring."""

import math
import random
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.audio.reading import check_channels, open_audio
from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional.resampling import Resampler
from windfuse_torch.functional.spectral import SAMPLE_RATE


def load_clip(path: Path, channels: Sequence[int], seconds: float = math.inf) -> Tensor:
    """Return up to `seconds` of the channels as (channels, time) at 16 kHz, without offset."""
    audio = open_audio(path)
    check_channels(path, audio.channels, channels)
    resampler, parts, samples = Resampler(audio.rate, SAMPLE_RATE), [], 0
    for block in audio.blocks():
        parts.append(resampler.process(block[list(channels)]))
        samples += parts[-1].shape[-1]
        if samples >= seconds * SAMPLE_RATE:
            break
    else:
        parts.append(resampler.process(parts[0][:, :0], last=True))
    clip = torch.cat(parts, dim=-1)
    if seconds < math.inf:
        clip = clip[:, : math.ceil(seconds * SAMPLE_RATE)]
    return clip - clip.mean(-1, keepdim=True)


def load_clips(
    source: Source, channels: Sequence[int], minutes: float | None = None, seed: int = 0
) -> list[Tensor]:
    """Load every clip that is not silent, or a random choice of them that lasts `minutes`."""
    paths, clips = find_audio(source), []
    remaining = math.inf if minutes is None else 60 * minutes
    if minutes is not None:
        random.Random(seed).shuffle(paths)
    for path in paths:
        clip = load_clip(path, channels, remaining)
        if clip.any(-1).all():
            clips.append(clip)
            remaining -= clip.shape[-1] / SAMPLE_RATE
        if remaining < 0.01:
            break
    if not clips:
        raise WindFuseError(f"{source}: all of this audio is silent")
    return clips
