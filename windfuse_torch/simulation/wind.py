"""Wind on a microphone: synthetic, or a recording made to sound like another."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.dsp.spectral import BINS, HOP, SAMPLE_RATE, frame_count, istft
from windfuse_torch.modes import making_on_cpu
from windfuse_torch.simulation.shaping import (
    Seed,
    apply_gain,
    coloured_noise,
    from_db,
    highpass,
    level_exceeded,
    log_uniform,
    lowpass,
    replay,
    ripple,
    rms,
    stretch,
    wander,
    white,
)


@making_on_cpu()
def simulate_wind(samples: int, seed: Seed = None) -> Tensor:
    """Return (samples,) of gusty wind at 16 kHz, with unit RMS.

    A low rumble carries the energy. Buffeting and hiss swell faster than it does in a gust.

    >>> simulate_wind(16_000, seed=0).shape
    torch.Size([16000])
    """
    rng = np.random.default_rng(seed)
    corner = log_uniform(rng, 60, 400)
    colour = ripple(rng, 3) * highpass(log_uniform(rng, 20, 120), 2)
    gusts = rng.uniform(0.1, 0.8) * wander(rng, samples, log_uniform(rng, 0.2, 2))
    flutter = rng.uniform(0.1, 0.6) * wander(rng, samples, log_uniform(rng, 0.015, 0.1))
    bursts = rng.uniform(0.2, 1.0) * wander(rng, samples, log_uniform(rng, 0.003, 0.03))
    layers = (
        (lowpass(corner, rng.uniform(2, 4)), gusts + flutter, 0.0),
        (
            lowpass(corner * rng.uniform(1.5, 4), rng.uniform(1.5, 3.5)),
            1.4 * (gusts + flutter) + 0.5 * bursts,
            rng.uniform(-22, -2),
        ),
        (
            lowpass(log_uniform(rng, 500, 5000), rng.uniform(0.3, 1.5)),
            rng.uniform(0.5, 1.8) * (gusts + flutter) + bursts,
            rng.uniform(-48, -18),
        ),
    )
    wind = gusts.new_zeros(samples)
    for gain, swell, decibels in layers:
        layer = coloured_noise(rng, samples, gain * colour) * swell.exp()
        wind += layer * (from_db(decibels) / rms(layer))
    return wind / rms(wind)


def vary_wind(rng: Generator, recording: Tensor, samples: int) -> Tensor:
    """Return (samples,) of a recording at another speed, colour and gustiness, with unit RMS."""
    gain = ripple(rng, rng.uniform(0, 5))
    wind = replay(rng, recording, samples, log_uniform(rng, 0.7, 1.6), gain)
    if rng.random() < 0.3:
        wind = wind.flip(-1)
    if rng.random() < 0.5:
        wind = wind * (rng.uniform(0, 0.7) * wander(rng, samples, log_uniform(rng, 0.1, 1.5))).exp()
    return wind * float(rng.choice([-1, 1])) / rms(wind)


def bottom_out(rng: Generator, wind: Tensor) -> Tensor:
    """Flatten the highest peaks of (samples,) wind, which spreads a crackle over all bands."""
    ceiling = level_exceeded(wind, log_uniform(rng, 0.002, 0.15)) + 1e-6
    wind = wind.clamp(-ceiling * rng.uniform(1, 2), ceiling)
    return apply_gain(wind, ripple(rng, 4) * highpass(log_uniform(rng, 20, 200), 1))


def simulate_open_wind(rng: Generator, samples: int) -> Tensor:
    """Return (samples,) with unit RMS of wind around things: it rushes, howls and crackles.

    One curve, the wind's speed, drives the loudness, the brightness and the pitch of each howl,
    as it does for the tones of vortices shed by an edge.
    """
    frames = frame_count(samples)

    def curve(low: float, high: float) -> Tensor:
        return stretch(wander(rng, samples, log_uniform(rng, low, high))[::HOP], frames)

    speed = rng.uniform(0.06, 0.3) * curve(0.4, 3) + 0.08 * rng.random() ** 2 * curve(0.05, 0.3)
    hertz = torch.linspace(10, SAMPLE_RATE / 2, BINS)[:, None]
    pitch = hertz.log() - rng.uniform(0.2, 1.2) * speed
    corner = math.log(log_uniform(rng, 120, 2200))
    order = rng.uniform(0.6, 3)
    shape = (2 * order * (corner - pitch)).sigmoid().sqrt() + from_db(rng.uniform(-65, -25))
    skirt = rng.uniform(0.5, 1)  # 0.5 is a single resonance's.
    for _ in range(rng.choice(5, p=[0.25, 0.33, 0.2, 0.14, 0.08])):
        distance = (pitch - math.log(log_uniform(rng, 200, 1800))) / log_uniform(rng, 0.015, 0.35)
        height = from_db(rng.uniform(4, 28)) * (rng.uniform(0, 0.6) * curve(0.3, 2)).exp()
        shape = shape * (1 + height / (1 + distance.square()) ** skirt)
    colour = ripple(rng, rng.uniform(1, 5), knots=16) * highpass(log_uniform(rng, 30, 400), 1.5)
    shape = shape * stretch(colour, BINS)[:, None]
    if rng.random() < 0.35:  # Far from the microphone, or under a recorder's gain control.
        shape = shape / shape.square().mean(0).sqrt()
    shape = shape * (rng.uniform(0, 3) * speed).exp()
    wind = istft(torch.view_as_complex(white(rng, BINS, frames, 2)) * shape, samples)
    wind = wind / rms(wind)
    if rng.random() < 0.3:  # Leaves, cloth, or a membrane at its end stop.
        flicker = rng.uniform(0.8, 2) * wander(rng, samples, log_uniform(rng, 0.002, 0.02))
        crackle = coloured_noise(rng, samples, ripple(rng, 6) * lowpass(3000, 1))
        crackle = crackle * (flicker + 4 * stretch(speed, samples)).exp()
        wind = wind + from_db(rng.uniform(-28, -5)) * crackle / rms(crackle)
    if rng.random() < 0.4:
        wind = wind + from_db(rng.uniform(-12, 10)) * simulate_wind(samples, rng)
    return wind / rms(wind)
