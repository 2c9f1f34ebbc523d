"""Peaks over full scale are brought down by a smooth gain."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm
from windfuse_torch.audio.limiter import limited
from windfuse_torch.errors import WindFuseWarning


def through(sound, size, subtype="PCM_16", live=False):
    return np.concatenate(list(limited(sound.split(size, -1), RATE, subtype, "a", live)), -1)


def with_peak(peak):
    return peak * calm(2) / calm(2).abs().max()


@given(st.floats(1.05, 10), st.integers(50, 40_000))
def test_one_smooth_gain_keeps_all_channels_within_full_scale(peak, size):
    sound = with_peak(peak)
    sound[sound == 0] = 1e-6  # So that every sample shows its gain.
    with pytest.warns(WindFuseWarning, match="over full scale were limited"):
        output = through(sound, size)
    assert np.abs(output).max() == pytest.approx(1, abs=1e-5)
    gains = 20 * np.log10(output / sound.numpy())
    assert np.abs(np.diff(gains)).max() < 0.04  # dB from one sample to the next.
    np.testing.assert_allclose(gains[0], gains[1], atol=1e-4)


@pytest.mark.parametrize(("peak", "subtype"), [(0.999, "PCM_16"), (3, "FLOAT")])
def test_what_fits_is_unchanged(peak, subtype):
    np.testing.assert_array_equal(through(with_peak(peak), 999, subtype), with_peak(peak).numpy())


def test_the_gain_recovers():
    sound = torch.full((3 * RATE,), 0.5)
    sound[RATE // 2] = 2
    with pytest.warns(WindFuseWarning, match="6.0 dB"):
        (output,) = through(sound, 999)
    assert output[0] == output[-1] == 0.5


def test_a_live_stream_is_not_delayed():
    blocks = with_peak(3).split(256, -1)
    with pytest.warns(WindFuseWarning):
        outputs = list(limited(blocks, RATE, "PCM_16", "a", live=True))
    assert [each.shape for each in outputs] == [each.shape for each in blocks]
    assert max(np.abs(each).max() for each in outputs) <= 1
