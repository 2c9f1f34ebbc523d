"""Seeded test mixtures of clean pairs and wind."""

import math
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.audio.finding import Source
from windfuse_torch.data.corpus import Entry, find_corpus
from windfuse_torch.data.loading import load_clip
from windfuse_torch.errors import WindFuseError
from windfuse_torch.simulation import simulate_contact, simulate_wind
from windfuse_torch.simulation.shaping import from_db, remove_rumble, rms

Channels = Sequence[int | None]  # Acoustic, contact or None, and further acoustic ones.
_SENSOR_STREAM = 1  # Appended to an utterance's seed for its simulated sensor.
_SENSOR_SNR = 25  # dB, of a simulated sensor's speech over its own noise.


class Utterance(NamedTuple):
    """A recording of clean speech, at 16 kHz."""

    entry: Entry
    pair: Tensor  # (2, time): clean acoustic, contact
    contact_origin: str  # "recorded" or "simulated"
    others: Sequence[Tensor] = ()  # Further acoustic microphones, as recorded.


def load_utterance(
    entry: Entry, channels: Channels, seconds: float, seed: Sequence[int]
) -> Utterance:
    """Load up to `seconds` of a clean pair. If it has no contact channel, one is simulated."""
    if entry.open().channels == 1:
        channels = [0]
    pair = load_clip(entry, _present(channels[:2]), seconds)
    origin = "recorded" if len(pair) == 2 else "simulated"
    if len(pair) == 1:
        rng = np.random.default_rng([*seed, _SENSOR_STREAM])
        pair = torch.stack([pair[0], simulate_contact(pair[0], rng, snr=_SENSOR_SNR)])
    pair[0] = remove_rumble(pair[0])
    others = [remove_rumble(load_clip(entry, [n], seconds)[0]) for n in _present(channels[2:])]
    if others and len(others[0]) != pair.shape[-1]:
        raise WindFuseError(f"{entry}: its contact channel is over a second out of step")
    return Utterance(entry, pair, origin, others)


def load_utterances(
    source: Source, channels: Channels = (0, 1), seconds: float = math.inf, seed: int = 0
) -> list[Utterance]:
    """Load a small corpus whole."""
    corpus = enumerate(find_corpus(source))
    return [load_utterance(entry, channels, seconds, [seed, index]) for index, entry in corpus]


def _present(channels: Channels) -> list[int]:
    return [each for each in channels if each is not None]


def load_noise(source: Source | None, channels: Channels = (0, 1)) -> Tensor | None:
    """`join_noise` for files, folders and globs."""
    return None if source is None else join_noise(find_corpus(source), channels)


def join_noise(corpus: Sequence[Entry], channels: Channels) -> Tensor | None:
    """Join noise recordings into (1 or the named channels, time), each at an acoustic RMS of 1.

    The result is mapped from a temporary file, so that only the stretches in use take memory.
    """
    if not corpus:
        return None
    is_mono = corpus[0].open().channels == 1
    chosen = [0] if is_mono else _present(channels)
    with tempfile.TemporaryFile() as file:
        for entry in corpus:
            if (entry.open().channels == 1) != is_mono:
                mono, other = (corpus[0], entry) if is_mono else (entry, corpus[0])
                raise WindFuseError(f"{mono} is mono and {other} is not; noise must be of one kind")
            clip = remove_rumble(load_clip(entry, chosen, align=False))
            if not clip[0].any():
                raise WindFuseError(f"{entry}: this noise recording is silent")
            file.write((clip / rms(clip[0])).T.float().numpy().tobytes())
        file.flush()
        return torch.from_numpy(np.memmap(file, np.float32, "r+")).view(-1, len(chosen)).T


def noise_origin(noise: Tensor | None) -> str:
    """Say for the report where the result of `join_noise` comes from."""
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
    rng = np.random.default_rng(seed)
    samples = pair.shape[-1]
    if noise is None:
        wind = remove_rumble(torch.stack([simulate_wind(samples, rng) for _ in pair]))
    else:
        length = noise.shape[-1]
        index = draw_stretch(rng, noise, samples)
        wind = noise[:, index].contiguous()
        if len(noise) == 2:
            return pair + wind * (from_db(-snr) * rms(pair[0]) / rms(wind[0]))
        wind = torch.cat([wind, noise[:, (index + length // 2) % length]])
    return pair + at_snr(rng, wind, pair, snr, shielding)


def at_snr(
    rng: np.random.Generator, noise: Tensor, pair: Tensor, snr: float, shielding: Sequence[float]
) -> Tensor:
    """Scale (2, time) noise to lie `snr` dB under the acoustic channel of a clean `pair`.

    The contact channel's SNR is better by a number of dB drawn from the range `shielding`.
    """
    contact_snr = snr + rng.uniform(shielding[0], shielding[1])
    gains = torch.tensor([[from_db(-snr)], [from_db(-contact_snr)]])
    return noise * gains * rms(remove_rumble(pair)) / rms(noise)
