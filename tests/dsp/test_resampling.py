import pytest
import torch
from torch.profiler import profile

from support import RATE, snr_db
from windfuse_torch.dsp.resampling import Resampler, resample


@pytest.mark.parametrize("rate", [383_999, 96_001, 22_051])
@pytest.mark.parametrize("upward", [False, True])
def test_an_odd_rate_keeps_a_high_tone(rate, upward):
    def tone(rate):
        return (2 * torch.pi * 6000 * torch.arange(rate // 4).double() / rate).sin()

    source, target = (RATE, rate) if upward else (rate, RATE)
    middle = slice(target // 50, target // 5)
    assert snr_db(tone(target)[middle], resample(tone(source), source, target)[middle]) > 70


@pytest.mark.slow
def test_an_odd_rate_takes_little_memory():
    resampler = Resampler(383_999, RATE)
    with profile(profile_memory=True) as profiled:
        resampler.process(torch.randn(3, 1 << 14))
    assert max(event.cpu_memory_usage for event in profiled.events()) < 4e6
