"""What a second microphone hears of a voice, of wind and of other sound."""

import math
from collections.abc import Sequence

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from windfuse_torch.dsp.spectral import BINS, HOP, SAMPLE_RATE, istft, power, stft
from windfuse_torch.simulation.shaping import (
    GRID,
    apply_gain,
    from_db,
    log_uniform,
    minimum_phase,
    ripple,
    rms,
    stretch,
    white,
)
from windfuse_torch.simulation.talking import pick

_HERTZ = torch.linspace(0, SAMPLE_RATE / 2, BINS)[:, None]
_FRAME_RATE = SAMPLE_RATE / HOP


def voice_beside(rng: Generator, voice: Tensor, responses: Sequence[Tensor] = ()) -> Tensor:
    """Return a (time,) voice a few centimetres away, by the ratio of (2, time) `responses`."""
    delay = rng.uniform(-1, 1) * (2e-4 if rng.random() < 0.8 else 1e-3)
    if responses and rng.random() < 0.7:
        first, second = torch.fft.rfft(pick(rng, responses), len(voice))[rng.permutation(2)]
        ratio = second * first.conj() / (power(first) + 0.01 * power(first).median())
        voice = torch.fft.irfft(torch.fft.rfft(voice) * ratio, len(voice))
        gain = torch.ones_like(GRID)
    else:
        gain = ripple(rng, rng.uniform(0, 3), knots=int(rng.integers(4, 40)))
    return apply_gain(voice, gain, minimum_phase(gain.log()).imag - 2 * math.pi * delay * GRID)


def wind_on_both(rng: Generator, wind: Tensor, other: Tensor | None = None) -> Tensor:
    """Return (2, time) with unit RMS, from one wind's gusts, or from two winds.

    Real wind is of two kinds. On microphones that lie apart, it is unrelated, and its level
    differs by 6 to 11 dB from moment to moment. On close ones, levels are equal and it is partly
    coherent.
    """
    first = stft(wind)
    apart = rng.random() < 0.6
    second = _like(rng, first) if other is None or not apart else stft(other)
    coherence = rng.uniform(0, 0.25) if apart else rng.uniform(0.2, 0.85)
    turn = _curve(rng, first, 0.2, 2) * rng.uniform(0, 0.5) + _HERTZ * rng.normal(0, 0.004)
    second = _partly(first, second, coherence * (-_HERTZ / log_uniform(rng, 300, 8000)).exp(), turn)
    unsteady = rng.uniform(1, 9) if apart else rng.uniform(0, 2.5)
    decibels = unsteady * (_curve(rng, first, 0.02, 0.15) + _curve(rng, first, 0.15, 2)) * 0.8
    decibels = decibels + rng.normal(0, 4 if apart else 1)
    both = istft(torch.stack([first / 10 ** (decibels / 40), second * 10 ** (decibels / 40)]))
    both = both[rng.permutation(2), : len(wind)]
    return both / rms(both.flatten())


def sound_on_both(rng: Generator, sound: Tensor) -> Tensor:
    """Return (2, time) of a sound that comes from all round, from one side, or in between."""
    first = stft(sound)
    travel = log_uniform(rng, 4e-5, 5e-4)
    diffuse = _partly(first, _like(rng, first), (2 * travel * _HERTZ).sinc(), 0 * _HERTZ)
    side = (rng.normal() + rng.uniform(0, 0.7) * _curve(rng, first, 1, 4)[:1]).sin()
    second = _partly(
        first, diffuse, rng.random() + 0 * _HERTZ, 2 * math.pi * travel * side * _HERTZ
    )
    second = istft(second * stretch(ripple(rng, rng.uniform(0, 3), 30), BINS)[:, None], len(sound))
    return torch.stack([sound, from_db(rng.normal(0, 1.5)) * second * rms(sound) / rms(second)])


def _like(rng: Generator, spectrum: Tensor) -> Tensor:
    """Return unrelated noise with the same envelope."""
    envelope = avg_pool2d(power(spectrum)[None], 3, 1, 1)[0].sqrt()
    noise = torch.view_as_complex(white(rng, *spectrum.shape, 2))
    return envelope * noise  # Overlap-add halves the power of unrelated frames; this has twice.


def _partly(first: Tensor, second: Tensor, coherence: Tensor, turn: Tensor) -> Tensor:
    """Mix two unrelated spectra, so that the result has this coherence and phase with the first."""
    shared = torch.polar(torch.ones_like(turn), turn)
    return coherence * shared * first + (1 - coherence.square()).sqrt() * second


def _curve(rng: Generator, spectrum: Tensor, fastest: float, slowest: float) -> Tensor:
    """Return a smooth random field of about unit size, which turns within those seconds."""
    turns = int(spectrum.shape[1] / _FRAME_RATE / log_uniform(rng, fastest, slowest)) + 2
    knots = white(rng, 1, 1, int(rng.integers(2, 12)), turns)
    knots = 0.8 * knots + 0.8 * knots[:, :, :1].flip(-1)
    return interpolate(knots, spectrum.shape, mode="bilinear", align_corners=True)[0, 0]
