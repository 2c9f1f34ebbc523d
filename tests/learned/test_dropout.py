import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, RECORDINGS, calm, needs_recordings, windy
from windfuse_torch.data.loading import load_clips
from windfuse_torch.functional import stft
from windfuse_torch.learned.dropout import initial_dropout, is_dead
from windfuse_torch.learned.filter import as_pairs


def dead_seconds(sensor, block=10_000):
    state = initial_dropout(sensor, 1)
    parts = []
    for frames in as_pairs(stft(sensor).T[None, :-2]).split(block, 1):
        dead, state = is_dead(frames, state)
        parts.append(dead.flatten())
    return torch.cat(parts).nonzero()[:, 0] * 256 / RATE


@pytest.mark.slow
@given(st.floats(2, 5), st.sampled_from([0, 1e-6]), st.floats(-20, 40), st.integers(7, 500))
def test_a_sensor_is_dead_from_its_fall_to_its_return(start, hiss, decibels, block):
    sensor = calm(9.0)[1].clone()
    sensor[round(start * RATE) :][: 2 * RATE] = hiss * torch.randn(2 * RATE)
    sensor[round(start * RATE) + RATE] = hiss * 1e5  # A click is no return.
    dead = dead_seconds(sensor * 10 ** (decibels / 20), block)
    assert [dead[0], dead[-1]] == pytest.approx([start + 0.1, start + 2.1], abs=0.15)
    assert dead.diff().max() < 0.02


@pytest.mark.parametrize("sensor", [calm(12.0)[1], calm(12.0, 1)[1], windy(12.0, -5)[1]])
def test_a_pause_is_no_death(sensor):
    assert not len(dead_seconds(sensor))


@needs_recordings
@pytest.mark.slow
@pytest.mark.parametrize("folder", ["device", "train", "more"])
def test_real_sensors_are_never_dead(folder):
    for (sensor,) in load_clips(RECORDINGS / "pairs" / folder, [1]):
        assert not len(dead_seconds(sensor))
