"""Outdoor sound other than wind: engines, sirens, surf, knocks, calls and varied recordings."""

import math

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import pad

from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.simulation.shaping import (
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    oscillate,
    replay,
    ripple,
    rms,
    wander,
    white,
)


def vary_noise(rng: Generator, recording: Tensor, samples: int) -> Tensor:
    """Return (..., samples) of a (..., time) recording at another speed and colour, at unit RMS."""
    if recording.shape[-1] < samples and rng.random() < 0.6:  # An event need not repeat at once.
        recording = pad(recording, (0, int(rng.integers(samples // 2 + 1))))
    gain = ripple(rng, rng.uniform(0, 6))
    if rng.random() < 0.3:
        gain = gain * (lowpass(log_uniform(rng, 200, 3000), rng.uniform(0.5, 2)) + 0.01)
    noise = replay(rng, recording, samples, log_uniform(rng, 0.6, 1.5), gain)
    if rng.random() < 0.3:
        noise = noise * (rng.uniform(0, 0.8) * wander(rng, samples, log_uniform(rng, 0.3, 2))).exp()
    return noise / rms(noise)


def simulate_engine(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: firing pulses at a drifting rate, and noise in step."""
    drift = log_uniform(rng, 0.003, 0.25) * wander(rng, samples, log_uniform(rng, 0.4, 3))
    hertz = log_uniform(rng, 12, 160) * (drift + 0.004 * wander(rng, samples, 0.03)).exp()
    body = ripple(rng, 6, knots=16) * (lowpass(log_uniform(rng, 100, 2500), 1.2) + 0.005)
    pulses = apply_gain(oscillate(rng, hertz, 200, slope=0), body)
    beat = oscillate(rng, hertz, 4, slope=1)
    rush = coloured_noise(rng, samples, body * ripple(rng, 5)) * (rng.uniform(0, 0.8) * beat).exp()
    engine = pulses / rms(pulses) + from_db(rng.uniform(-15, 8)) * rush / rms(rush)
    if rng.random() < 0.35:  # A turbine, a gear or a brake.
        whine = oscillate(rng, log_uniform(rng, 500, 5000) * (0.5 * drift).exp(), 3, slope=1)
        engine += from_db(rng.uniform(-20, 0)) * whine
    return engine / rms(engine)


def simulate_siren(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: a wail, a yelp, two tones or a horn, with echoes."""
    kind = rng.integers(4)
    time = torch.arange(samples) / SAMPLE_RATE
    period = log_uniform(rng, *[(2, 10), (0.12, 0.6), (0.6, 2), (0.5, 4)][kind])
    swing = (2 * math.pi * (time / period + rng.random())).sin()
    depth = rng.uniform(0.15, 0.45)
    bend = [depth * swing, depth * swing, 0.4 * depth * (20 * swing).tanh(), 0.003 * swing][kind]
    hertz = (log_uniform(rng, 280, 1500) if kind == 3 else log_uniform(rng, 500, 1300)) * bend.exp()
    siren = oscillate(rng, hertz, 12, slope=rng.uniform(0.5, 2.5))
    if kind == 3:
        siren += rng.random() * oscillate(rng, hertz * rng.uniform(1.15, 1.5), 12, slope=1)
        siren *= (30 * (swing + 0.5)).sigmoid() + 0.01
    for _ in range(rng.integers(6)):
        siren = siren + rng.uniform(0.1, 0.6) * siren.roll(int(rng.integers(100, 4000)))
    siren = apply_gain(siren, ripple(rng, 4) * lowpass(log_uniform(rng, 1500, 6000), 2))
    return siren / rms(siren)


def simulate_surf(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: waves that break with a roar, and run out as hissing foam.

    They swell as gusts do, but have more treble, little rumble and no howl.
    """
    time = torch.arange(samples) / SAMPLE_RATE
    period = log_uniform(rng, 1.5, 8)
    since = (time + rng.uniform(0, period)) % period
    rise = log_uniform(rng, 0.03, 0.3) * period
    lull = from_db(rng.uniform(-22, -2))
    water = ripple(rng, 2.5, knots=12) * highpass(log_uniform(rng, 100, 500), rng.uniform(1, 3))
    layers = (
        (lowpass(log_uniform(rng, 500, 1800), rng.uniform(0.8, 1.8)), rise, 0.0),
        (lowpass(log_uniform(rng, 2000, 6000), 1), rise * rng.uniform(1, 2), rng.uniform(-16, 0)),
    )
    surf = torch.zeros(samples)
    for gain, seconds, decibels in layers:
        wave = since / seconds * (1 - since / seconds).exp() * (1 - since / period)
        churn = rng.uniform(0, 0.4) * wander(rng, samples, log_uniform(rng, 0.1, 0.8))
        splashes = rng.uniform(0, 0.5) * wander(rng, samples, log_uniform(rng, 0.003, 0.03))
        swell = (wave + lull) * (churn + splashes).exp()
        surf += from_db(decibels) * swell * coloured_noise(rng, samples, gain * water)
    return surf / rms(surf)


def simulate_thunder(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: peals of thunder that roll away, mostly over rain.

    Unlike a gust, each peal dies away as an echo does, and loses its treble first.
    """
    time = torch.arange(samples) / SAMPLE_RATE
    first = rng.uniform(-1.5, 0.7 * samples / SAMPLE_RATE)
    peals = torch.zeros(samples)
    for delay in (0, *rng.uniform(0, 4, rng.integers(2, 12))):
        since = (time - first - delay).relu()
        rise = (since / log_uniform(rng, 0.005, 0.3)).tanh()
        peals += from_db(rng.normal(-3 * delay, 5)) * rise * (-since / rng.uniform(0.15, 1.2)).exp()
    peals = peals / peals.max() + from_db(rng.uniform(-45, -15))
    corner = log_uniform(rng, 90, 500)
    distance = ripple(rng, 3, knots=20) * highpass(log_uniform(rng, 25, 120), 2)
    rumble = coloured_noise(rng, samples, distance * lowpass(corner, rng.uniform(2, 4)))
    crack = coloured_noise(rng, samples, distance * lowpass(3 * corner, rng.uniform(1.5, 3)))
    thunder = peals * rumble + from_db(rng.uniform(-25, -3)) * peals**2 * crack
    thunder = thunder / rms(thunder)
    if rng.random() < 0.7:
        rain = ripple(rng, 3) * highpass(400, 1) * lowpass(log_uniform(rng, 1500, 8000), 1)
        thunder = thunder + from_db(rng.uniform(-35, -5)) * coloured_noise(rng, samples, rain)
    return thunder / rms(thunder)


def simulate_knocks(rng: Generator, samples: int, cutoff: float) -> Tensor:
    """Return (samples,) with unit RMS: footsteps or rattles, low-passed at `cutoff`."""
    envelope = torch.zeros(samples)
    time = torch.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    pace = rng.uniform(0.25, 0.9)
    decay = log_uniform(rng, 0.008, 0.09)
    attack = log_uniform(rng, 0.0005, 0.02)
    unevenness = rng.choice([0.05, 0.5])
    second_gap = rng.uniform(0.04, 0.2)
    second_size = rng.random()
    moment = rng.random() * min(pace, samples / SAMPLE_RATE / 2)
    while moment * SAMPLE_RATE < samples:
        for start, size in ((moment, 1.0), (moment + second_gap, second_size)):
            place = envelope[int(start * SAMPLE_RATE) :][: len(time)]
            shape = (-time / (decay * rng.uniform(0.7, 1.4))).exp() * (time / attack).tanh()
            place += size * from_db(rng.normal(0, 3)) * shape[: len(place)]
        moment += pace * math.exp(rng.normal(0, unevenness))
    grit = (rng.uniform(0, 0.8) * wander(rng, samples, 0.005)).exp()
    knocks = white(rng, samples) * (envelope * grit + log_uniform(rng, 0.002, 0.08))
    body = ripple(rng, 6, knots=24) * highpass(log_uniform(rng, 30, 150), 2)
    knocks = apply_gain(knocks, body * lowpass(cutoff, rng.uniform(1, 3)))
    return knocks / rms(knocks)


def simulate_calls(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: the short, gliding tones of birds, brakes and hinges."""
    span = log_uniform(rng, 0.03, 0.5)
    glide = log_uniform(rng, 0.005, 0.2) * wander(rng, samples, span * rng.uniform(0.2, 1))
    tone = oscillate(rng, log_uniform(rng, 900, 4500) * glide.exp(), 4, rng.uniform(1, 4))
    swell = wander(rng, samples, span)
    calls = tone * (8 * (swell - swell.max() + rng.uniform(0.5, 2.5))).sigmoid()
    for _ in range(rng.integers(4)):
        calls = calls + rng.uniform(0.1, 0.5) * calls.roll(int(rng.integers(100, 2500)))
    return calls / rms(calls)


def simulate_clicks(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS: a few sharp taps, as of rain, grit or a touched housing."""
    clicks = torch.zeros(samples)
    time = torch.arange(1200)
    decay = log_uniform(rng, 3, 150)
    count = 1 + rng.poisson(log_uniform(rng, 0.5, 8) * samples / SAMPLE_RATE)
    for start in rng.integers(samples, size=count):
        ring = white(rng, len(time)) * (-time / (decay * rng.uniform(0.5, 2))).exp()
        clicks[start : start + len(time)] += from_db(rng.normal(0, 5)) * ring[: samples - start]
    body = ripple(rng, 6, knots=24) * lowpass(log_uniform(rng, 1000, 8000), 1)
    clicks = apply_gain(clicks, body)
    return clicks / rms(clicks)
