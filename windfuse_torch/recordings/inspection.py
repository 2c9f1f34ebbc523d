"""What a (2, time) excerpt at 16 kHz reveals about its channels."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d

from windfuse_torch.functional.spectral import (
    FRAME,
    SAMPLE_RATE,
    istft,
    power,
    stft,
    without_rumble,
)
from windfuse_torch.model import WindFuse

LONGEST_LAG = round(0.55 * SAMPLE_RATE)
_CERTAINTY = 6.5  # Peak over background. Unrelated channels reach about 4, real pairs 10 or more.


def _band(low: float, high: float) -> slice:
    return slice(round(low * FRAME / SAMPLE_RATE), round(high * FRAME / SAMPLE_RATE))


def _spectra(excerpt: Tensor) -> Tensor:
    return stft(excerpt / excerpt.std(-1, keepdim=True).clamp_min(1e-20), keep_offset=False)


def find_lag(excerpt: Tensor) -> int | None:
    """Return by how many samples channel 1 is late, or None if the channels seem unrelated.

    Each channel is first levelled in time and frequency, so that gusts do not outweigh speech.
    """
    samples = excerpt.shape[-1]
    if samples < 4 * FRAME:
        return None
    spectra = _spectra(excerpt)
    powers = power(spectra)
    nearby = avg_pool2d(powers, 3, 1, 1) + 1e-9
    floor = avg_pool2d(nearby, (9, 1), 1, (4, 0)).median(-1, keepdim=True).values
    levelled = spectra * nearby.rsqrt() * nearby / (nearby + 3 * floor)
    levelled[:, : _band(0, 90).stop] = 0
    levelled[:, _band(0, 3000).stop :] = 0
    size = 1 << (samples + LONGEST_LAG).bit_length()
    first, second = torch.fft.rfft(istft(levelled, samples), size)
    # The analytic correlation's envelope does not care about polarity or phase.
    envelope = torch.fft.ifft(second * first.conj(), size).abs()
    reach = min(LONGEST_LAG, samples // 2)
    envelope = envelope.roll(reach)[: 2 * reach + 1]
    near_peak = max_pool1d((envelope == envelope.max()).float()[None], 513, 1, 256)[0] > 0
    background = envelope[~near_peak].square().mean().sqrt()
    if not envelope.max() > _CERTAINTY * background:
        return None
    return int(envelope.argmax()) - reach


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


def looks_alike(excerpt: Tensor) -> bool:
    """Whether both channels seem to be ordinary microphones."""
    found = _differences(excerpt)
    return found.colour < 3 and abs(found.brightness) < 4 and abs(found.treble_range) < 3


def looks_swapped(excerpt: Tensor, margin: float = 7) -> bool:
    """Whether channel 0 is the more muffled by `margin` dB, and not because wind covers it."""
    found = _differences(excerpt)
    muffled = found.treble_range < -2 and found.brightness + found.treble_range < -margin
    return muffled and (found.bass_range > 0 or found.treble_range < -20)


@torch.no_grad()
def is_buried(waveform: Tensor) -> bool:
    """Whether the shipped network takes most of a (time,) channel for wind."""
    speech = WindFuse.from_pretrained()(waveform, torch.zeros_like(waveform))
    return bool(speech.square().sum() < 0.3 * istft(without_rumble(stft(waveform))).square().sum())
