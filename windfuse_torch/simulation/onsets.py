"""What breaks into a calm: gusts, puffs of breath, a raised voice, and the bursts of plosives."""

import math

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.simulation.shaping import (
    apply_gain,
    from_db,
    highpass,
    log_uniform,
    ripple,
    rms,
)

_STEP = SAMPLE_RATE // 125  # Of the envelope in which words are sought: 8 ms.
_BEFORE_WORD = 7  # Steps that a word must be louder than.
_LONGEST_PUFF = SAMPLE_RATE // 4
_BURST = 2 * _STEP
_MOST_PLOSIVES = 3
_BETWEEN_PLOSIVES = SAMPLE_RATE // 2


def _ramp(rng: Generator, samples: int, start: float, seconds: float) -> Tensor:
    """Return a (samples,) gain that is 0 up to the sample `start`, and 1 `seconds` later."""
    progress = (torch.arange(samples) - start) / (seconds * SAMPLE_RATE)
    return progress.clamp(0, 1) ** rng.uniform(0.7, 3)


def low_cut(rng: Generator, wind: Tensor) -> Tensor:
    """Return (samples,) wind with unit RMS, mostly behind the high-pass that a device has."""
    if rng.random() < 0.8:
        gain = highpass(log_uniform(rng, 40, 350), rng.uniform(1, 5))
        wind = apply_gain(wind, gain * ripple(rng, rng.uniform(0, 3)))
    return wind / rms(wind)


def gust_envelope(rng: Generator, samples: int, start: int) -> Tensor:
    """Return the (samples,) gain of a gust that rises at `start`, and may be over again soon."""
    rise = log_uniform(rng, 0.004, 0.15) if rng.random() < 0.65 else rng.uniform(0.15, 1.3)
    envelope = _ramp(rng, samples, start, rise)
    if rng.random() < 0.4:
        end = start + (rise + log_uniform(rng, 0.12, 1.6)) * SAMPLE_RATE
        envelope = envelope * (1 - _ramp(rng, samples, end, log_uniform(rng, 0.02, 0.5)))
    breeze = from_db(rng.uniform(-45, -15)) if rng.random() < 0.2 else 0.0
    return envelope + breeze


def falling_silent(rng: Generator, samples: int, near: int) -> Tensor:
    """Return the (samples,) gain of a talker who stops at about the sample `near`."""
    end = max(near / 2, near + rng.uniform(-0.6, 0.15) * SAMPLE_RATE)
    return 1 - _ramp(rng, samples, end, log_uniform(rng, 0.02, 0.2))


def raised_voice(rng: Generator, samples: int, start: int) -> Tensor:
    """Return the (samples,) gain of a voice that is soft or silent until `start`."""
    soft = from_db(rng.uniform(-28, -8)) if rng.random() < 0.7 else 0.0
    return soft + (1 - soft) * _ramp(rng, samples, start, log_uniform(rng, 0.005, 0.08))


def outburst(rng: Generator, speech: Tensor, cry: Tensor, start: int) -> Tensor:
    """Return (..., samples) `speech` that gives way to a louder `cry` at the sample `start`."""
    samples = speech.shape[-1]
    gain = from_db(rng.uniform(0, 16)) * _ramp(rng, samples, start, log_uniform(rng, 0.002, 0.05))
    return speech * falling_silent(rng, samples, start) + gain * cry


def word_starts(speech: Tensor) -> Tensor:
    """Return the samples at which (time,) speech becomes four times as loud as just before."""
    levels = rms(speech.unfold(0, _STEP, _STEP))[:, 0]
    before = max_pool1d(pad(levels, (_BEFORE_WORD + 2, 0))[None], _BEFORE_WORD, 1)[0]
    rising = (levels > 4 * before[: len(levels)]) & (levels > 0.1 * levels.max())
    first = rising & ~pad(rising, (1, 0))[:-1]
    return first.nonzero()[:, 0] * _STEP


def stressed_plosives(rng: Generator, speech: Tensor) -> Tensor:
    """Return a gain for (samples,) speech, with which some words start hard, after a pause.

    The burst of a "k" or a "t" is as sudden as a puff, and can be as high, but is to stay.
    """
    samples = len(speech)
    treble = speech.diff()

    def brightness(start: int) -> float:
        burst = slice(start, start + _BURST)
        return float(rms(treble[burst]) / rms(speech[burst]))

    chosen: list[int] = []
    for start in sorted(word_starts(treble).tolist(), key=brightness, reverse=True):
        if all(abs(start - other) > _BETWEEN_PLOSIVES for other in chosen):
            chosen.append(start)
    gain = torch.ones(samples)
    for start in chosen[:_MOST_PLOSIVES]:
        closure = start - rng.uniform(0.1, 0.45) * SAMPLE_RATE
        release = _ramp(rng, samples, start - rng.uniform(0, _STEP), 0.001)
        height = from_db(rng.uniform(-12, 1)) * speech.abs().max()
        stress = (height / (speech[start : start + _BURST].abs().max() + 1e-12)).clamp(1, 8) - 1
        since = (torch.arange(samples) - start - _STEP / 2).relu() / SAMPLE_RATE
        burst = 1 + stress * (-since / log_uniform(rng, 0.003, 0.015)).exp()
        gain *= 1 - _ramp(rng, samples, closure, 0.04) + release * burst
    return gain


def simulate_puffs(rng: Generator, speech: Tensor, wind: Tensor) -> Tensor:
    """Return (samples,) of short pops of that `wind`, about as high as the peak of `speech`.

    Most come at the start of a word, as the breath of a plosive does.
    """
    samples = len(speech)
    starts = word_starts(speech)
    time = torch.arange(_LONGEST_PUFF) / SAMPLE_RATE
    height = from_db(rng.uniform(-10, 6)) * speech.abs().max()
    puffs = torch.zeros(samples)
    for _ in range(rng.integers(1, 6)):
        start = int(rng.integers(samples))
        if len(starts) and rng.random() < 0.75:
            start = int(starts[rng.integers(len(starts))] + rng.uniform(-0.04, 0.03) * SAMPLE_RATE)
        puff = wind.roll(int(rng.integers(samples)))[:_LONGEST_PUFF]
        if rng.random() < 0.25:  # The membrane swings back from the push.
            swing = (2 * math.pi * log_uniform(rng, 25, 160) * time).sin()
            puff = puff / rms(puff) + rng.uniform(1, 5) * swing
        attack = (time / log_uniform(rng, 0.0001, 0.01)).tanh()
        puff = puff * attack * (-time / log_uniform(rng, 0.008, 0.06)).exp()
        place = puffs[min(max(start, 0), samples - 1) :][:_LONGEST_PUFF]
        size = from_db(rng.normal(0, 2.5)) * height / (puff.abs().max() + 1e-12)
        place += size * puff[: len(place)]
    return puffs
