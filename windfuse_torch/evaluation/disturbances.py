"""What a test mixture can hold besides wind: background noise, a second talker and clipping."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.audio.finding import Source, find_audio
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixing import SAMPLE_SPEECH
from windfuse_torch.files import identity
from windfuse_torch.recordings.loading import load_clip
from windfuse_torch.simulation.noise import simulate_engine, simulate_siren
from windfuse_torch.simulation.shaping import (
    apply_gain,
    from_db,
    level_exceeded,
    lowpass,
    remove_rumble,
    rms,
)
from windfuse_torch.simulation.talking import vary_voice

_MUFFLING = lowpass(1000, 1)
_SIREN_SHARE = 0.25


def draw_background(rng: Generator, recording: Tensor | None, samples: int) -> Tensor:
    """Return (1 or 2, samples) of a recording, or else of a simulated engine."""
    if recording is not None:
        return _audible_stretch(rng, recording, samples)
    din = simulate_engine(rng, samples)
    if rng.random() < _SIREN_SHARE:
        din = din + simulate_siren(rng, samples)
    return remove_rumble(din)[None]


class Talkers:
    """Other people's speech. Without recordings, the demo sample at another speed and colour."""

    def __init__(self, source: Source | None, channel: int = 0) -> None:
        self.paths, self.channel = find_audio(source or SAMPLE_SPEECH), channel
        self.origin = "recorded" if source else "synthetic"

    def draw(self, rng: Generator, samples: int, own: Path) -> Tensor:
        """Return (1, samples) from any file but the wearer's `own`."""
        shuffled = (self.paths[index] for index in rng.permutation(len(self.paths)))
        path = next((each for each in shuffled if identity(each) != identity(own)), None)
        if path is None:
            raise WindFuseError(f"talker needs speech other than the wearer's own, {own}")
        voice = load_clip(path, [self.channel if open_audio(path).channels > 1 else 0])
        if not voice.any():
            raise WindFuseError(f"{path}: this talker's recording is silent")
        if self.origin == "synthetic":
            voice = vary_voice(rng, voice, voice.shape[-1])
        return _audible_stretch(rng, remove_rumble(voice), samples)


def _audible_stretch(rng: Generator, recording: Tensor, samples: int) -> Tensor:
    """Loop a recording from a random place. A pause, raised to an SNR, would be only hiss."""
    length, enough = recording.shape[-1], 0.1 * rms(recording[0])
    for start in rng.integers(length) + rng.permutation(np.arange(0, length, samples)):
        stretch = recording[:, (torch.arange(samples) + int(start)) % length]
        if rms(stretch[0]) >= enough:
            break
    return stretch


def as_heard(
    rng: Generator, sound: Tensor, pair: Tensor, snr: float, shielding: Sequence[float]
) -> Tensor:
    """Return (2, time): an airborne sound in both channels, `snr` dB under the clean `pair`.

    A (2, time) sound keeps its own balance. A (1, time) sound reaches the sensor muffled, at an
    SNR that is better by a number of dB drawn from `shielding`.
    """
    if len(sound) == 2:
        return sound * (from_db(-snr) * rms(pair[0]) / rms(sound[0]))
    both = torch.cat([sound, apply_gain(sound, _MUFFLING)])
    gains = torch.tensor(
        [[from_db(-snr)], [from_db(-snr - rng.uniform(shielding[0], shielding[1]))]]
    )
    return both * gains * rms(remove_rumble(pair)) / rms(both)


def clip_acoustic(noisy: Tensor, share: float) -> Tensor:
    """Flatten the loudest `share` of a mixture's row 0, and its rows from 2 on at that level."""
    ceiling = level_exceeded(noisy[0], share)
    clipped = noisy.clamp(-ceiling, ceiling)
    return torch.cat([clipped[:1], noisy[1:2], clipped[2:]])
