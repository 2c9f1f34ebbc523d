"""What a (2, time) excerpt at 16 kHz reveals about its channels."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from windfuse_torch.functional.spectral import (
    FRAME,
    SAMPLE_RATE,
    istft,
    power,
    stft,
    without_rumble,
)
from windfuse_torch.model import WindFuse


def _band(low: float, high: float) -> slice:
    return slice(round(low * FRAME / SAMPLE_RATE), round(high * FRAME / SAMPLE_RATE))


def _spectra(excerpt: Tensor) -> Tensor:
    return stft(excerpt / excerpt.std(-1, keepdim=True).clamp_min(1e-20), keep_offset=False)


class _Differences(NamedTuple):
    """How channel 0 exceeds channel 1, in dB. A range is how far a band rises over its floor."""

    colour: float
    brightness: float
    treble_range: float  # A contact sensor's is small, because it hears little treble.
    bass_range: float  # A microphone's is small in wind.


def _differences(excerpt: Tensor) -> _Differences:
    powers = power(_spectra(excerpt))
    edges = [125 * 2 ** (step / 2) for step in range(12)]
    bands = torch.stack([powers[:, _band(*pair)].mean(1) for pair in pairwise(edges)], dim=1)
    levels = 10 * (bands + 1e-6).log10()
    loud, quiet = (-levels.quantile(share, dim=-1).diff(dim=0)[0] for share in (0.9, 0.15))
    brightness, ranges = loud[6:].mean() - loud[1:4].mean(), loud - quiet
    return _Differences(
        *map(float, (loud.std(), brightness, ranges[7:].mean(), ranges[1:4].mean()))
    )


def _treble_coherence(excerpt: Tensor) -> float:
    """Return how much the channels share from 3 to 6 kHz, with every frame counting alike."""
    spectra = _spectra(excerpt)[:, _band(3000, 6250)]
    spectra = spectra * (power(spectra).sum(0) + 1e-9).rsqrt()
    shared = (spectra[0] * spectra[1].conj()).sum(-1).abs()
    return float((shared * (power(spectra).sum(-1).prod(0) + 1e-9).rsqrt()).mean())


def looks_alike(excerpt: Tensor) -> bool:
    """Whether both channels seem to be ordinary microphones."""
    found = _differences(excerpt)
    alike = found.colour < 3 and abs(found.brightness) < 4 and abs(found.treble_range) < 3
    # Strong wind on a sensor gives it a microphone's colour, but none of its treble.
    return alike and _treble_coherence(excerpt) > 0.1


def looks_swapped(excerpt: Tensor, margin: float = 7) -> bool:
    """Whether channel 0 is the more muffled by `margin` dB, and not because wind covers it."""
    found = _differences(excerpt)
    muffled = found.treble_range < -2 and found.brightness + found.treble_range < -margin
    # Thumps widen a sensor's range in every band, but do not make it the brighter channel.
    return muffled and (found.bass_range > 0 or (found.treble_range < -20 and found.brightness < 0))


@torch.no_grad()
def is_buried(waveform: Tensor) -> bool:
    """Whether the shipped network takes most of a (time,) channel for wind."""
    speech = WindFuse.from_pretrained()(waveform, torch.zeros_like(waveform))
    return bool(speech.square().sum() < 0.3 * istft(without_rumble(stft(waveform))).square().sum())
