"""Wind on a microphone: synthetic, or a recording made to sound like another."""

import numpy as np
from numpy.random import Generator
from torch import Tensor

from windfuse_torch.simulation.shaping import (
    Seed,
    coloured_noise,
    from_db,
    highpass,
    log_uniform,
    lowpass,
    replay,
    ripple,
    rms,
    wander,
)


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
