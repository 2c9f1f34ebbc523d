"""Voices that are not speech, and of which there are few recordings: cries, screams, laughter."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.dsp.spectral import BINS, HOP, SAMPLE_RATE, istft, stft
from windfuse_torch.simulation.shaping import (
    from_db,
    log_uniform,
    oscillate,
    rms,
    stretch,
    wander,
    white,
)


def simulate_cry(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: a child's wails, each rising and falling in pitch."""
    loudness, progress = _bursts(rng, samples, log_uniform(rng, 0.35, 1.6), rng.uniform(0.55, 0.9))
    arch = rng.uniform(0.05, 0.35) * (math.pi * progress ** rng.uniform(0.5, 1.2)).sin()
    tremor = rng.uniform(0.01, 0.05) * wander(rng, samples, log_uniform(rng, 0.04, 0.15))
    hertz = log_uniform(rng, 280, 520) * (arch + tremor).exp()
    breath = from_db(rng.uniform(-28, -8))
    return _voice(rng, hertz, loudness, breath * loudness, tract_scale=rng.uniform(1.25, 1.8))


def simulate_scream(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: shouts or screams, held at one pitch and rough."""
    loudness, progress = _bursts(rng, samples, log_uniform(rng, 0.6, 3), rng.uniform(0.6, 0.95))
    glide = rng.uniform(0.1, 0.6) * (math.pi * progress).sin().relu() ** rng.uniform(0.15, 0.5)
    tremor = rng.uniform(0.005, 0.04) * wander(rng, samples, log_uniform(rng, 0.05, 0.4))
    hertz = log_uniform(rng, 180, 2200) * (glide - glide.max() + tremor).exp()
    roughness = (rng.uniform(0.1, 0.9) * wander(rng, samples, log_uniform(rng, 0.003, 0.012))).exp()
    breath = from_db(rng.uniform(-22, 0)) * loudness
    return _voice(rng, hertz, loudness * roughness, breath, tract_scale=rng.uniform(0.9, 1.6))


def simulate_laughter(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: bouts of four to seven breathy vowels a second."""
    bout, progress = _bursts(rng, samples, log_uniform(rng, 0.8, 2.5), rng.uniform(0.6, 0.95))
    calls, within = _bursts(rng, samples, rng.uniform(0.14, 0.26), rng.uniform(0.35, 0.7))
    bout = bout * (-rng.uniform(0, 1.5) * progress).exp()
    fall = rng.uniform(0, 0.4) * progress + rng.uniform(0, 0.3) * within
    hertz = log_uniform(rng, 150, 600) * (0.07 * wander(rng, samples, 0.15) - fall).exp()
    breath = from_db(rng.uniform(-18, 2)) * bout * (calls + 0.4)
    return _voice(rng, hertz, bout * calls, breath, tract_scale=rng.uniform(0.9, 1.35))


def _bursts(rng: Generator, samples: int, seconds: float, duty: float) -> tuple[Tensor, Tensor]:
    """Return the envelope of uneven bursts, and how far each has run, from 0 to 1."""
    pace = (0.2 * wander(rng, samples, seconds)).exp() / (seconds * SAMPLE_RATE)
    progress = (((pace.cumsum(0) + duty * rng.random()) % 1) / duty).clamp(max=1)
    return (math.pi * progress).sin().relu() ** rng.uniform(0.4, 1.2), progress


def _voice(
    rng: Generator, hertz: Tensor, voicing: Tensor, breath: Tensor, tract_scale: float
) -> Tensor:
    """Pass an unsteady glottal source and breath through the moving formants of an open vowel."""
    samples = len(hertz)
    jitter = rng.uniform(0.003, 0.02) * wander(rng, samples, log_uniform(rng, 0.003, 0.015))
    shimmer = (rng.uniform(0.05, 0.35) * wander(rng, samples, log_uniform(rng, 0.01, 0.08))).exp()
    glottis = oscillate(rng, hertz * jitter.exp(), 40, slope=rng.uniform(0.2, 1.4))
    spectrum = stft(voicing * shimmer * glottis + 0.5 * breath * white(rng, samples))
    log_hertz = torch.linspace(30, SAMPLE_RATE / 2, BINS).log()[:, None]
    tract = torch.tensor(0.05)
    for formant in (700, 1400, 2600, 3700):
        movement = 0.1 * wander(rng, samples, log_uniform(rng, 0.1, 0.5))[::HOP]
        centre = math.log(formant * tract_scale) + rng.normal(0, 0.15)
        distance = (log_hertz - centre - stretch(movement, spectrum.shape[-1])) / 0.12
        tract = tract + from_db(rng.normal(0, 5)) / (1 + distance.square())
    voice = istft(spectrum * tract, samples)
    return voice / rms(voice)
