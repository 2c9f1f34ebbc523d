"""What a test mixture can hold besides wind: background noise, a second talker and clipping."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.data.corpus import Entry, find_corpus
from windfuse_torch.data.loading import SAMPLE_SPEECH, load_clip
from windfuse_torch.data.parquet import Cell
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixtures.mixing import at_snr
from windfuse_torch.files import identity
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

_MUFFLING = lowpass(1000, 1)  # From the air to the sensor: 6 dB an octave above 1 kHz.
_SIREN_SHARE = 0.25
_PAUSE_LEVEL = 0.1  # A stretch with less than this of its recording's RMS counts as a pause.


def draw_background(rng: Generator, recording: Tensor | None, samples: int) -> Tensor:
    """Return (1 or 2, samples) of a recording with an RMS of 1, or else of a simulated engine."""
    if recording is not None:
        return _audible_stretch(rng, recording, samples, level=1.0)
    engine = simulate_engine(rng, samples)
    if rng.random() < _SIREN_SHARE:
        engine = engine + simulate_siren(rng, samples)
    return remove_rumble(engine)[None]


class Talkers:
    """Other people's speech. Without recordings, the demo sample at another speed and colour."""

    def __init__(self, corpus: Sequence[Entry], channel: int = 0) -> None:
        self.corpus = corpus or find_corpus(SAMPLE_SPEECH)
        self.channel = channel
        self.origin = "recorded" if corpus else "synthetic"

    def draw(self, rng: Generator, samples: int, own: Entry) -> Tensor:
        """Return (1, samples) from any recording but the wearer's `own`."""
        shuffled = (self.corpus[index] for index in rng.permutation(len(self.corpus)))
        entry = next((each for each in shuffled if _identity(each) != _identity(own)), None)
        if entry is None:
            raise WindFuseError(f"talker needs speech other than the wearer's own, {own}")
        voice = load_clip(entry, [self.channel if entry.open().channels > 1 else 0])
        if not voice.any():
            raise WindFuseError(f"{entry}: this talker's recording is silent")
        if self.origin == "synthetic":
            voice = vary_voice(rng, voice, voice.shape[-1])
        voice = remove_rumble(voice)
        return _audible_stretch(rng, voice, samples, float(rms(voice[0])))


def _identity(entry: Entry) -> tuple[object, ...]:
    """Return what a recording keeps under any path: its file, and in Parquet its row."""
    part = entry.parts[0]
    row = (part.row_group, part.row) if isinstance(part, Cell) else ()
    return *identity(entry.files[0]), *row


def _audible_stretch(rng: Generator, recording: Tensor, samples: int, level: float) -> Tensor:
    """Return (channels, samples) from a random place, looping if need be.

    Pauses, judged against the recording's RMS `level`, are passed over: raised to an SNR, they
    would be only hiss.
    """
    length = recording.shape[-1]
    for start in rng.integers(length) + rng.permutation(np.arange(0, length, samples)):
        stretch = recording[:, (torch.arange(samples) + int(start)) % length].contiguous()
        if rms(stretch[0]) >= _PAUSE_LEVEL * level:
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
    return at_snr(rng, both, pair, snr, shielding)


def clip_acoustic(noisy: Tensor, share: float) -> Tensor:
    """Flatten the loudest `share` of a mixture's row 0, and its rows from 2 on at that level."""
    ceiling = level_exceeded(noisy[0], share)
    clipped = noisy.clamp(-ceiling, ceiling)
    return torch.cat([clipped[:1], noisy[1:2], clipped[2:]])
