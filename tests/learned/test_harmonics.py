import torch
from hypothesis import given
from hypothesis import strategies as st

from windfuse_torch.dsp.spectral import power, stft
from windfuse_torch.learned.harmonics import Harmonics


def log_powers(pitch, highest):
    hertz = pitch * torch.arange(1, highest // pitch + 1)[:, None]
    voice = (2 * torch.pi * hertz * torch.arange(2048) / 16_000).sin().sum(0)
    return (power(stft(voice))[:64, 4] + 1).log()


@given(st.integers(120, 300))
def test_a_sensor_that_stops_at_900_hertz_marks_the_harmonics_above(pitch):
    logs = torch.stack([torch.zeros(64), log_powers(pitch, 900)])[None, None]
    comb = Harmonics(64)(logs, logs)[0, 0, 0]
    assert torch.stack([comb, log_powers(pitch, 2000)])[:, 32:50].corrcoef()[0, 1] > 0.6
