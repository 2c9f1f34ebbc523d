"""A dead microphone is filled in from the sensor, and a working one is left alone."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, stream_through, windy
from windfuse_torch import WindFuse
from windfuse_torch.functional import stft
from windfuse_torch.learned.fallback import initial_fallback, with_fallback
from windfuse_torch.learned.filter import as_pairs
from windfuse_torch.learned.harmonics import Harmonics
from windfuse_torch.learned.tracker import LOW_BINS
from windfuse_torch.simulation.noise import simulate_knocks


def filled_in(channels, frames_at_once=10_000):
    """Return what is added to the microphone in each frame, (T, 2, 257)."""
    spectra, harmonics = as_pairs(stft(channels[None]).permute(0, 3, 1, 2)), Harmonics(LOW_BINS)
    state, parts = initial_fallback(spectra, 1), []
    for block in spectra.split(frames_at_once, dim=1):
        result, state = with_fallback(block, state, harmonics)
        parts.append(result - block)
    return torch.cat(parts, dim=1)[0, :, 0]


def dying(weather, hiss):
    channels = weather(8.0).clone()
    channels[0, 4 * RATE :] = hiss * torch.randn(4 * RATE)
    return channels


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("weather", "hiss"), [(calm, 0), (windy, 3e-5)])
@pytest.mark.slow
def test_the_sensors_speech_goes_on_when_the_microphone_dies(weather, hiss, live):
    stream = WindFuse.from_pretrained().stream(live=live)
    speech = stream_through(stream, dying(weather, hiss), 2 * RATE)[4 * RATE :]
    level = 20 * (speech.norm() / calm(8.0)[0, 4 * RATE :].norm()).log10()
    assert -10 < level < 3


def test_the_microphone_takes_over_again():
    channels = torch.cat([dying(calm, 0), calm()], dim=-1)
    used = filled_in(channels).flatten(1).any(1)
    assert used[6 * RATE // 256 : 8 * RATE // 256].all()
    assert not used[round(8.7 * RATE) // 256 :].any()


@pytest.mark.slow
@given(seed=st.integers(0, 1000), decibels=st.floats(-10, 10), gain=st.sampled_from([0.01, 1, 100]))
def test_footsteps_in_a_silent_pause_are_not_taken_for_the_wearer(seed, decibels, gain):
    channels = torch.cat([calm(), torch.zeros(2, 6 * RATE)], dim=-1)
    steps = simulate_knocks(np.random.default_rng(seed), channels.shape[1], 400)
    channels[1] = gain * (channels[1] + 10 ** (decibels / 20) * calm()[1].std() * steps)
    assert not filled_in(channels).any()


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_blocks():
    channels = dying(windy, 3e-5)
    torch.testing.assert_close(filled_in(channels, 1), filled_in(channels), atol=5e-3, rtol=5e-3)
