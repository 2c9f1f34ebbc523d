"""Steady tones above 8 kHz are found, and nothing else is."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RECORDINGS, needs_recordings, snr_db
from windfuse_torch.audio.reading import open_audio
from windfuse_torch.streaming.tones import ToneFinder


def tones_in(signal, rate, chunk=10**6):
    finder, chunks = ToneFinder(rate, signal), signal[None].split(chunk, dim=-1)
    parts = [finder.process(each, each is chunks[-1]) for each in chunks]
    return torch.cat(parts, dim=-1)[0, : len(signal)]


def tone(hertz, samples, rate):
    return (2 * torch.pi * hertz / rate * torch.arange(samples).double()).sin().float()


@given(rate=st.sampled_from([32_000, 44_100, 48_000, 96_000]), hertz=st.floats(8800, 15_000))
def test_a_tone_over_hiss_is_found(rate, hertz):
    whine, hiss = tone(hertz, rate, rate), 0.03 * torch.randn(rate)
    assert snr_db(whine, tones_in(whine + hiss, rate)) > 17


@pytest.mark.parametrize("rate", [16_001, 22_050, 48_000])
def test_noise_and_silence_hold_no_tone(rate):
    noise = torch.cat([torch.zeros(1000), torch.randn(2 * rate)])
    assert not tones_in(noise, rate).any()


@given(chunk=st.integers(37, 3000))
def test_the_chunks_change_nothing_and_the_delay_is_under_16_ms(chunk):
    signal = tone(10_000, 9000, 44_100) + 0.03 * torch.randn(9000)
    whole = tones_in(signal, 44_100)
    torch.testing.assert_close(tones_in(signal, 44_100, chunk), whole, atol=1e-3, rtol=0)
    ready = ToneFinder(44_100, signal).process(signal[None, :chunk], False)
    assert chunk - ready.shape[-1] < 0.016 * 44_100


@needs_recordings
@pytest.mark.parametrize("folder", ["fullband", "singing"])
def test_real_voices_keep_their_treble(folder):
    for path in sorted((RECORDINGS / "speech" / folder).iterdir())[::6]:
        audio = open_audio(path)
        voice = torch.cat([torch.as_tensor(block[0]) for block in audio.blocks()])
        assert tones_in(voice, audio.rate).norm() < 10 ** (-40 / 20) * voice.norm(), path.name
