"""The ways in which a recording goes wrong: clipping, and sensors that slip, lag or die."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.simulation.sensor import simulate_contact_noise
from windfuse_torch.simulation.shaping import (
    GRID,
    apply_gain,
    from_db,
    level_exceeded,
    log_uniform,
    random_fade,
    ripple,
    rms,
    white,
)

_GALE_RMS = 4  # Speech has unit RMS.


def overload(rng: Generator, acoustic: Tensor) -> Tensor:
    """Now and then clip the microphone, hard or softly; the stronger the wind, the likelier."""
    gale = rms(acoustic).max() > _GALE_RMS
    if rng.random() > (0.6 if gale else 0.18):
        return acoustic
    share = rng.uniform(0.02, 0.3) if gale else rng.uniform(0.002, 0.1)
    ceiling = level_exceeded(acoustic, share) + 1e-6
    if rng.random() < 0.25:
        return 1.5 * ceiling * (acoustic / (1.5 * ceiling)).tanh()
    return acoustic.clamp(-ceiling, ceiling)


def disturb_sensor(rng: Generator, contact: Tensor, may_die: bool) -> Tensor:
    """Now and then let the (time,) sensor slip, fall out of step, or give only its own noise."""
    chance = rng.random()
    samples = len(contact)
    if chance < 0.03:
        moved = apply_gain(contact, ripple(rng, 8), ripple(rng, 20).log())
        return torch.lerp(contact, moved, random_fade(rng, samples))
    if chance < 0.15:  # Mostly by a little, as over a radio link.
        seconds = rng.uniform(0.003, 0.022) if chance < 0.12 else log_uniform(rng, 0.02, 0.2)
        return contact.roll(int(rng.choice([-1, 1, 1]) * seconds * SAMPLE_RATE))
    if chance > 0.28 or not may_die:
        return contact
    if chance < 0.21:
        return white(rng, samples)
    if chance < 0.24:
        return simulate_contact_noise(samples, rng)
    hiss = from_db(rng.uniform(-70, -20)) * white(rng, samples)
    return contact * random_fade(rng, samples) + hiss


def microphone_as_sensor(rng: Generator, acoustic: Tensor, speech: Tensor, wind: Tensor) -> Tensor:
    """Return what is plugged in where a sensor should be: a copy, or a second microphone."""
    colour = ripple(rng, rng.uniform(0, 3), knots=int(rng.integers(4, 60)))
    phase = -2 * math.pi * rng.uniform(-0.002, 0.002) * rng.random() * GRID
    phase = phase + math.pi * rng.integers(2) + ripple(rng, rng.uniform(0, 4), knots=200).log()
    noise = acoustic - speech
    shared = float(rng.choice([1, rng.random(), 0]))
    own = wind * rms(noise) / rms(wind) if wind.any() else noise.roll(len(noise) // 3)
    heard = speech + shared * noise + math.sqrt(1 - shared**2) * from_db(rng.normal(0, 4)) * own
    return apply_gain(heard, colour, phase) + from_db(rng.uniform(-70, -30)) * white(rng, len(own))
