"""Seeded test mixtures of clean pairs and wind."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.errors import WindFuseError
from windfuse_torch.recordings.loading import SAMPLE_SPEECH as SAMPLE_SPEECH
from windfuse_torch.recordings.loading import load_clip
from windfuse_torch.simulation import simulate_contact, simulate_wind
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms

Channels = Sequence[int | None]  # Acoustic, contact or None, and further acoustic ones.


class Utterance(NamedTuple):
    name: str
    pair: Tensor  # (2, time): clean acoustic, contact
    contact_origin: str
    others: Sequence[Tensor] = ()  # Further acoustic microphones, as recorded.


def load_utterances(
    source: Source, channels: Channels = (0, 1), seconds: float = math.inf, seed: int = 0
) -> list[Utterance]:
    """Load clean pairs. A file with no contact channel gets a simulated one."""
    utterances = []
    for index, path in enumerate(find_audio(source)):
        chosen, further = _split(channels if open_audio(path).channels > 1 else [0])
        pair, origin = load_clip(path, chosen, seconds), "recorded"
        if len(pair) == 1:
            contact = simulate_contact(pair[0], np.random.default_rng([seed, index, 1]), snr=25)
            pair, origin = torch.stack([pair[0], contact]), "simulated"
        pair[0] = remove_rumble(pair[0])
        others = [remove_rumble(load_clip(path, [each], seconds)[0]) for each in further]
        if others and len(others[0]) != pair.shape[-1]:
            raise WindFuseError(f"{path}: its contact channel is over a second out of step")
        utterances.append(Utterance(str(path), pair, origin, others))
    return utterances


def _split(channels: Channels) -> tuple[list[int], list[int]]:
    """Return the acoustic and any contact channel, and the further acoustic ones."""
    pair, further = ([n for n in part if n is not None] for part in (channels[:2], channels[2:]))
    return pair, further


def load_noise(source: Source | None, channels: Channels = (0, 1)) -> Tensor | None:
    """Join noise recordings into (1 or the named channels, time), each at one acoustic level."""
    if source is None:
        return None
    paths = find_audio(source)
    paired = [open_audio(path).channels > 1 for path in paths]
    if any(paired) and not all(paired):
        mono, multi = paths[paired.index(False)], paths[paired.index(True)]
        raise WindFuseError(f"{mono} is mono and {multi} is not; noise must be of one kind")
    chosen = [each for each in channels if each is not None] if paired[0] else [0]
    clips = [remove_rumble(load_clip(path, chosen, align=False)) for path in paths]
    for path, clip in zip(paths, clips, strict=True):
        if not clip[0].any():
            raise WindFuseError(f"{path}: this noise recording is silent")
    return torch.cat([clip / rms(clip[0]) for clip in clips], dim=-1)


def noise_origin(noise: Tensor | None) -> str:
    if noise is None:
        return "simulated"
    return "recorded" if len(noise) == 2 else "recorded, with a simulated leak"


def draw_stretch(rng: np.random.Generator, noise: Tensor, samples: int) -> Tensor:
    """Return the indices of a stretch from a random place, around the end if need be."""
    return (torch.arange(samples) + int(rng.integers(noise.shape[-1]))) % noise.shape[-1]


def add_wind(
    pair: Tensor,
    noise: Tensor | None,
    snr: float,
    seed: Sequence[int],
    shielding: Sequence[float] = (15, 25),
) -> Tensor:
    """Add wind to a (2, time) pair at the acoustic microphone's broadband `snr`.

    Two-channel noise keeps its own balance. Otherwise the contact channel gets another stretch
    of wind, at an SNR that is better by a number of dB drawn from `shielding`. The stretches
    depend on `seed` alone.
    """
    rng, samples = np.random.default_rng(seed), pair.shape[-1]
    if noise is None:
        wind = remove_rumble(torch.stack([simulate_wind(samples, rng) for _ in pair]))
    else:
        length, index = noise.shape[-1], draw_stretch(rng, noise, samples)
        wind = noise[:, index]
        if len(noise) == 2:
            return pair + wind * (from_db(-snr) * rms(pair[0]) / rms(wind[0]))
        wind = torch.cat([wind, noise[:, (index + length // 2) % length]])
    gains = torch.tensor(
        [[from_db(-snr)], [from_db(-snr - rng.uniform(shielding[0], shielding[1]))]]
    )
    return pair + wind * gains * rms(remove_rumble(pair)) / rms(wind)
