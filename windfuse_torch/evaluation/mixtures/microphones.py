"""What further acoustic microphones hear, given what the first one does."""

import math

from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d

from windfuse_torch.dsp.spectral import istft, power, stft
from windfuse_torch.simulation.shaping import GRID, apply_gain, ripple, rms, white

_LONGEST_DELAY = 2e-4  # Seconds: the microphones are up to 7 cm apart.


def sound_beside(rng: Generator, sound: Tensor) -> Tensor:
    """Return a (time,) voice or noise a little earlier or later, and in another colour."""
    delay = rng.uniform(-_LONGEST_DELAY, _LONGEST_DELAY)
    return apply_gain(sound, ripple(rng, 2), -2 * math.pi * delay * GRID)


def wind_beside(rng: Generator, wind: Tensor, coherence: float) -> Tensor:
    """Return wind with the gusts, colour and level of (time,) `wind`, but its own turbulence.

    `coherence` is the share of its power that it has in common with `wind`.
    """
    powers = avg_pool2d(power(stft(wind))[None], 3, 1, 1, count_include_pad=False)[0]
    own = istft(stft(white(rng, len(wind))) * powers.sqrt(), len(wind))
    return math.sqrt(coherence) * wind + math.sqrt(1 - coherence) * own * rms(wind) / rms(own)
