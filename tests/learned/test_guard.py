"""Microphones that were found, not named, help where they can and never cancel a voice."""

import pytest
import torch

from channels import as_file, hissy, in_memory, second_microphone
from support import RATE, calm, snr_db, windy
from windfuse_torch.functional import istft, stft
from windfuse_torch.methods.combined import CombinedFrames
from windfuse_torch.recordings.roles.plan import Layout
from windfuse_torch.storage import load_combiner


class Acoustic:
    def process(self, spectra, last):
        return spectra[:, 0]


def combined(own, other, live, guarded=True, block=10_000):
    frames = CombinedFrames(load_combiner(), Acoustic(), live, guarded)
    blocks = stft(torch.stack([own, 0 * own, other]))[None].split(block, -1)
    with torch.no_grad():
        parts = [frames.process(each, each is blocks[-1]) for each in blocks]
    return istft(torch.cat(parts, -1)[0], len(own))


def in_room(voice):
    """Return what two microphones hear, far from the talker."""
    responses = torch.randn(2, RATE // 2) * (-torch.arange(RATE // 2) / 1500).exp()
    size = len(voice) + RATE
    heard = torch.fft.irfft(torch.fft.rfft(voice, size) * torch.fft.rfft(responses, size))
    return heard[:, : len(voice)] * voice.std() / heard.std()


@pytest.mark.parametrize("live", [False, True])
def test_a_reverberant_voice_stays_as_it_is(live):
    own, other = in_room(calm()[0])
    assert snr_db(own, combined(own, other, live, guarded=False)) < 25
    assert snr_db(own[RATE:], combined(own, other, live)[RATE:]) > 35


@pytest.mark.parametrize("live", [False, True])
def test_wind_is_lowered_as_without_the_guard(live):
    pair = windy()[0], second_microphone()
    guarded, plain = (snr_db(calm()[0], combined(*pair, live, each)) for each in (True, False))
    assert guarded > max(plain - 1, snr_db(calm()[0], pair[0]) + 2)


@pytest.mark.parametrize("live", [False, True])
def test_the_voice_outlasts_the_other_microphone(live):
    voice, wind = calm(7.0)[0], 0.3 * (windy(7.0)[0] - calm(7.0)[0])
    other = voice.roll(2) + wind.roll(3 * RATE)
    other[5 * RATE :] = 0
    after = slice(5 * RATE, None)
    output = combined(voice + wind, hissy(other), live)[after]
    assert output @ voice[after] > 10 ** (-2 / 20) * voice[after] @ voice[after]


def test_sound_without_a_pitch_outlasts_it_too():
    own = windy(7.0)[0].clone()
    other = 4 * own
    own[5 * RATE :] = 0.02 * torch.randn(2 * RATE)
    other[5 * RATE :] = 1e-6 * torch.randn(2 * RATE)
    after = slice(round(5.3 * RATE), None)
    assert snr_db(own[after], combined(own, other, True)[after]) > 40


@pytest.mark.slow
def test_the_cut_of_a_stream_changes_nothing():
    pair = windy(2)[0], second_microphone()[: 2 * RATE]
    assert snr_db(combined(*pair, True), combined(*pair, True, block=17)) > 60


@pytest.mark.slow
def test_a_file_gets_that_help_in_wind_and_no_harm_in_a_room():
    def both_ways(channels):
        layout = Layout(keep_channels=True, use_contact=False)
        return [as_file(in_memory(each), layout)[0] for each in (channels, channels[:1])]

    helped, alone = both_ways([windy()[0], second_microphone()])
    assert snr_db(calm()[0], helped) > snr_db(calm()[0], alone) + 0.5
    assert snr_db(*both_ways(in_room(calm()[0]))) > 30
