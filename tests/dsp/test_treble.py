import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.dsp.treble import speech_share, treble_filter


@pytest.mark.slow
@given(st.integers(22_050, 192_000))
def test_the_filter_parts_treble_from_speech(rate):
    gains = np.abs(np.fft.rfft(treble_filter(rate), rate))
    assert gains[:5000].max() < 1e-3
    assert gains[11_000:] == pytest.approx(1, abs=0.01)


@given(level=st.floats(1e-9, 1e3), ratio=st.floats(1, 50))
def test_the_share_is_what_a_word_adds_to_the_pauses(level, ratio):
    word = (torch.arange(200) % 50 >= 40).float()[None]
    share, _ = speech_share(level * (1 + ratio * word), word, torch.zeros(1, 1, 2))
    assert float(share[0, -1]) == pytest.approx(ratio / (1 + ratio), abs=0.04)


def test_treble_with_no_noise_stays():
    share, _ = speech_share(torch.ones(1, 50), torch.ones(1, 50), torch.zeros(1, 1, 2))
    assert share.min() > 0.98
