"""Indoor and electrical noise: hiss, hum, motors, drones, horns, beeps and small impacts."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.simulation.shaping import (
    GRID,
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    oscillate,
    ripple,
    rms,
    wander,
    white,
)

_LONGEST_IMPACT = SAMPLE_RATE // 3


def simulate_hiss(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS of steady noise, as of a preamplifier, a fan or a room."""
    decibels_per_octave = rng.uniform(-7, 2)
    tilt = (GRID + log_uniform(rng, 30, 400)) ** (decibels_per_octave / 6)
    gain = tilt * ripple(rng, rng.uniform(0, 5) * rng.random(), knots=int(rng.integers(5, 40)))
    if rng.random() < 0.15:
        gain = gain * lowpass(rng.uniform(2500, 7500), rng.uniform(2, 20))
    if rng.random() < 0.1:
        gain = gain * highpass(log_uniform(rng, 200, 4000), rng.uniform(1, 3))
    hiss = coloured_noise(rng, samples, gain)
    if rng.random() < 0.25:
        hiss = hiss * (rng.uniform(0, 0.3) * wander(rng, samples, log_uniform(rng, 0.05, 2))).exp()
    return hiss / rms(hiss)


def simulate_whine(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS of one almost steady tone."""
    drift = log_uniform(rng, 1e-5, 0.01) * wander(rng, samples, log_uniform(rng, 0.2, 3))
    hertz = rng.uniform(1500, 7800) if rng.random() < 0.6 else log_uniform(rng, 100, 3000)
    return oscillate(rng, hertz * drift.exp(), int(rng.choice([1, 1, 3])), slope=2)


def simulate_hum(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: the steady harmonics of a ground loop or an appliance."""
    if rng.random() < 0.7:
        fundamental = rng.uniform(46, 64) * rng.choice([1, 1, 2])
    else:
        fundamental = log_uniform(rng, 25, 400)
    drift = log_uniform(rng, 1e-5, 0.003) * wander(rng, samples, 1)
    harmonics = round(log_uniform(rng, 4, 200))
    hum = oscillate(rng, fundamental * drift.exp(), harmonics, slope=rng.uniform(0, 1.3))
    if rng.random() < 0.5:
        hum = apply_gain(hum, ripple(rng, rng.uniform(0, 8), knots=16))
    hum = hum / rms(hum)
    for _ in range(rng.integers(3)):
        hum = hum + from_db(rng.uniform(-25, 5)) * simulate_whine(rng, samples)
    return hum / rms(hum)


def simulate_motor(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: a drill, a saw, a mower or a motorbike.

    Their pitch is a voice's, but their resonances do not move and they have no syllables.
    """
    load = log_uniform(rng, 0.004, 0.2) * wander(rng, samples, log_uniform(rng, 0.3, 2.5))
    running = torch.ones(samples)
    if rng.random() < 0.3:  # It is switched on and off, and slows as it stops.
        running = (6 * wander(rng, samples, log_uniform(rng, 0.5, 2)) + 3).sigmoid()
        load = load - rng.uniform(0, 0.8) * (1 - running)
    pitch = log_uniform(rng, 35, 700)
    slope = rng.uniform(0, 1.2)
    motor = torch.zeros(samples)
    for _ in range(rng.choice([1, 1, 1, 2])):
        flutter = log_uniform(rng, 0.0005, 0.015) * wander(
            rng, samples, log_uniform(rng, 0.01, 0.3)
        )
        motor += oscillate(rng, pitch * (load + flutter + rng.normal(0, 0.06)).exp(), 100, slope)
    if rng.random() < 0.5:  # Gears and brushes turn many times faster.
        gears = oscillate(rng, log_uniform(rng, 700, 4000) * (load - load.max()).exp(), 6, slope=1)
        motor += from_db(rng.uniform(-15, 10)) * gears
    motor = motor / rms(motor) + from_db(rng.uniform(-22, 5)) * simulate_hiss(rng, samples)
    housing = ripple(rng, rng.uniform(1, 7), knots=24) * highpass(log_uniform(rng, 20, 1500), 1)
    motor = apply_gain(motor * (running + 0.01), housing)
    return motor / rms(motor)


def simulate_rotors(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: a drone, whose rotors each correct their own speed."""
    pitch = log_uniform(rng, 80, 450)
    climb = log_uniform(rng, 0.002, 0.1) * wander(rng, samples, log_uniform(rng, 0.5, 3))
    spread = rng.uniform(0.01, 0.12)
    unrest = log_uniform(rng, 0.003, 0.05)
    slope = rng.uniform(0.3, 1.4)
    rotors = torch.zeros(samples)
    for _ in range(rng.choice([2, 4, 4, 4, 6])):
        correction = unrest * wander(rng, samples, log_uniform(rng, 0.1, 1))
        hertz = pitch * (climb + correction + rng.normal(0, spread)).exp()
        rotors += oscillate(rng, hertz, int(rng.integers(12, 60)), slope)
    rotors = rotors / rms(rotors) + from_db(rng.uniform(-25, 3)) * simulate_hiss(rng, samples)
    rotors = apply_gain(rotors, ripple(rng, rng.uniform(0, 6), knots=16))
    return rotors / rms(rotors)


def simulate_beeps(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: the level tones of a till, an alarm or a telephone."""
    time = torch.arange(samples) / SAMPLE_RATE
    cycle = (2 * math.pi * (time / log_uniform(rng, 0.15, 2) + rng.random())).sin()
    hertz = torch.full((samples,), log_uniform(rng, 400, 4500))
    tone = oscillate(rng, hertz, 5, slope=rng.uniform(1, 4))
    beeps = tone * ((60 * (cycle - rng.uniform(-0.5, 0.8))).sigmoid() + 0.003)
    return beeps / rms(beeps)


def simulate_horn(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: blasts of a horn or a buzzer, with one to three notes.

    Unlike a shout or a sung note, each holds its pitch and its colour exactly.
    """
    pitch = log_uniform(rng, 150, 900)
    drift = log_uniform(rng, 1e-4, 0.004) * wander(rng, samples, log_uniform(rng, 0.1, 1))
    horn = torch.zeros(samples)
    for note in range(rng.choice([1, 2, 2, 3])):
        hertz = pitch * rng.uniform(1.12, 1.35) ** note * drift.exp()
        horn += oscillate(rng, hertz, int(rng.integers(6, 40)), slope=rng.uniform(0.2, 1.5))
    blasts = wander(rng, samples, log_uniform(rng, 0.2, 1.5))
    threshold = blasts.quantile(rng.uniform(0.1, 0.7))
    sounding = (log_uniform(rng, 15, 200) * (blasts - threshold)).sigmoid() + 0.002
    horn = apply_gain(horn * sounding, ripple(rng, rng.uniform(0, 7), knots=16))
    return horn / rms(horn)


def simulate_impacts(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: keys, switches, cutlery or cups, struck again and again.

    Each object is a short burst of noise and a few decaying modes.
    """
    time = torch.arange(_LONGEST_IMPACT) / SAMPLE_RATE
    burst_seconds = log_uniform(rng, 0.001, 0.02)
    mode_seconds = log_uniform(rng, 0.003, 0.08)
    ringing = from_db(rng.uniform(-25, 3))
    objects = []
    for _ in range(rng.integers(1, 7)):
        impact = white(rng, len(time)) * (-time / (burst_seconds * rng.uniform(0.6, 1.6))).exp()
        for _ in range(rng.integers(1, 6)):
            mode = (2 * math.pi * log_uniform(rng, 400, 7500) * time).sin()
            impact += ringing * mode * (-time / (mode_seconds * rng.uniform(0.5, 1.5))).exp()
        objects.append(impact)
    count = 1 + rng.poisson(log_uniform(rng, 0.7, 16) * samples / SAMPLE_RATE)
    impacts = torch.zeros(samples)
    unevenness = rng.uniform(1, 7)
    for start in rng.integers(samples, size=count):
        impact = objects[rng.integers(len(objects))][: samples - start]
        impacts[start : start + len(impact)] += from_db(rng.normal(0, unevenness)) * impact
    band = highpass(log_uniform(rng, 80, 2000), 1.5) * lowpass(log_uniform(rng, 2500, 12_000), 2)
    impacts = apply_gain(impacts, band * ripple(rng, rng.uniform(0, 6), knots=20))
    return impacts / rms(impacts)
