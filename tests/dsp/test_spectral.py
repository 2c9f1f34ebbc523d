import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import snr_db
from windfuse_torch.dsp import resampling
from windfuse_torch.dsp.resampling import Resampler, resample
from windfuse_torch.dsp.running import running_mean
from windfuse_torch.functional import istft, stft


@given(st.integers(1, 3000), st.integers(64, 512))
def test_stft_reconstructs_exactly(device, length, hop):
    waveform = torch.randn(2, 3, length, dtype=torch.float64, device=device)
    torch.testing.assert_close(istft(stft(waveform, frame=2 * hop), length), waveform)


def test_stft_is_torchs_with_a_square_root_hann_window():
    waveform, window = torch.randn(4096), torch.hann_window(512).sqrt()
    expected = torch.stft(waveform, 512, 256, 512, window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(stft(waveform), expected)


@given(st.integers(1, 200), st.floats(0.1, 0.999))
def test_running_mean_is_the_recursion(frames, decay):
    values, mean = torch.randn(2, frames, 3), torch.randn(2, 1, 3)
    result = running_mean(values, mean, decay)
    for index in range(frames):
        mean = decay * mean + (1 - decay) * values[:, index : index + 1]
        torch.testing.assert_close(result[:, index : index + 1], mean, atol=1e-4, rtol=0)


@pytest.mark.parametrize("rates", [(48_000, 16_000), (16_000, 44_100), (8000, 16_000)])
def test_resampler_matches_torchaudio(rates):
    torchaudio = pytest.importorskip("torchaudio", exc_type=(ImportError, OSError))
    waveform = torch.randn(2, 9000, dtype=torch.float64)
    expected = torchaudio.functional.resample(
        waveform,
        *rates,
        resampling.ZERO_CROSSINGS,
        resampling.ROLLOFF,
        "sinc_interp_kaiser",
        resampling.KAISER_BETA,
    )
    assert snr_db(expected[:, 200:-200], resample(waveform, *rates)[:, 200:-200]) > 70


@given(
    st.sampled_from([1000, 8000, 11_025, 44_100, 44_101, 48_000, 192_000]),
    st.booleans(),
    st.lists(st.integers(0, 3000), min_size=1, max_size=5),
)
def test_resampler_does_not_depend_on_the_cuts(rate, upward, sizes):
    rates, waveform = (16_000, rate) if upward else (rate, 16_000), torch.randn(sum(sizes))
    resampler = Resampler(*rates)
    parts = [resampler.process(chunk) for chunk in waveform.split(sizes)]
    joined = torch.cat([*parts, resampler.process(waveform[:0], last=True)])
    assert len(joined) == -(-sum(sizes) * rates[1] // rates[0])
    torch.testing.assert_close(joined, resample(waveform, *rates), atol=1e-5, rtol=0)


def test_an_awkward_rate_keeps_a_tone_in_place():
    def tone(rate):
        return (2 * torch.pi * 440 * torch.arange(rate).double() / rate).sin()

    assert snr_db(tone(16_000)[99:-99], resample(tone(44_101), 44_101, 16_000)[99:-99]) > 70
