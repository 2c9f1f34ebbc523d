"""Steady tones are found under speech, and nothing else is."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import pad

from support import RATE, RECORDINGS, calm, needs_recordings, snr_db, windy
from windfuse_torch import WindFuse
from windfuse_torch.data.loading import load_clips
from windfuse_torch.dsp.hum import steady_tones
from windfuse_torch.functional import istft, stft


def tones_in(sound):
    return istft(steady_tones(stft(sound[None])), len(sound))[0]


def buzz(hertz, samples, drift=0.0):
    """Return 40 harmonics at an RMS of 0.01. `drift` is the mains' swing, in hertz."""
    seconds = torch.arange(samples).double() / RATE
    turns = hertz * seconds + drift * 10 / torch.pi * (torch.pi * seconds / 10).sin()
    numbers = torch.arange(1, 41)[:, None]
    sound = ((2 * torch.pi * numbers * turns + numbers**2).sin() / numbers.sqrt()).sum(0)
    return (0.01 * sound / sound.std()).float()


@pytest.mark.slow
@given(hertz=st.floats(49, 130), gain=st.sampled_from([1e-4, 1, 1e4]))
def test_a_buzz_is_found_under_speech(hertz, gain):
    hum = gain * buzz(hertz, 6 * RATE)
    assert snr_db(hum, tones_in(gain * calm(6.0)[0] + hum)) > 10


@pytest.mark.slow
def test_the_mains_may_drift():
    hum = buzz(50, 12 * RATE, drift=0.01)
    assert snr_db(hum, tones_in(calm(12.0)[0] + hum)) > 10


def amplitude(sound, hertz, start, end):
    part = sound[round(start * RATE) : round(end * RATE)].double()
    window = torch.blackman_window(len(part)).double()
    carrier = (2j * torch.pi * hertz * torch.arange(len(part)).double() / RATE).exp()
    return float(2 * (part * window * carrier).sum().abs() / window.sum())


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, -12, 12])
@pytest.mark.parametrize("hertz", [95, 300.5, 625, 753.1, 900])
def test_no_tone_is_added_where_a_hum_stops_or_moves(hertz, step):
    seconds = torch.arange(6 * RATE).double() / RATE
    pitch = hertz + (step or 0) * (seconds > 3)
    running = bool(step) | ((seconds - 3.45).abs() > 0.45)
    hum = 0.02 * (2 * torch.pi * pitch.cumsum(0) / RATE).sin() * running
    tones = tones_in(hum.float() + 0.02 * torch.randn(len(hum)))
    assert step or amplitude(tones, hertz, 0.5, 2) > 0.012
    assert amplitude(tones, hertz, 3.2, 3.7) < 0.02 * 10 ** (-22 / 20)
    for side in (hertz - 62.5, hertz + 62.5):
        assert amplitude(tones, side, 0.5, 2) < 0.02 * 10 ** (-30 / 20)  # About the noise's own.


@pytest.mark.parametrize("sound", [calm()[0], windy()[0], torch.zeros(RATE), torch.ones(1)])
def test_speech_wind_and_silence_hold_none(sound):
    assert tones_in(sound).norm() <= 1e-3 * sound.norm()


def test_padding_changes_nothing_and_stays_zero():
    spectra = stft((calm(3.0)[0] + buzz(60, 3 * RATE))[None])
    padded = steady_tones(pad(spectra, (0, 300)))
    assert snr_db(steady_tones(spectra), padded[..., :-300]) > 70
    assert not padded[..., -300:].any()


def test_the_network_for_wind_alone_leaves_a_hum_in():
    hum = buzz(120, 2 * RATE)
    output = WindFuse.from_pretrained(keep="background")(calm(2.0)[0] + hum, torch.zeros_like(hum))
    assert output @ hum > 0.5 * hum @ hum


@pytest.mark.slow
@needs_recordings
def test_a_sung_note_is_no_tone():
    for clip in load_clips(RECORDINGS / "speech" / "singing", [0])[::3]:
        voice = clip[0, : 8 * RATE]
        assert tones_in(voice).norm() < 10 ** (-30 / 20) * voice.norm()
