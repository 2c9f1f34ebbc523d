"""The default network on one microphone, in everyday noise and with everyday voices."""

import numpy as np
import pytest
import torch

from support import RATE, RECORDINGS, calm, needs_recordings, stream_through
from windfuse_torch import WindFuse
from windfuse_torch.data.loading import load_clips
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.functional import stft
from windfuse_torch.simulation.shaping import GRID, coloured_noise, remove_rumble, rms, wander
from windfuse_torch.simulation.talking import reverberate
from windfuse_torch.simulation.vocalising import simulate_cry, simulate_laughter

pytestmark = pytest.mark.slow
LOST = 0.25  # A frame is lost if it comes out 6 dB weaker.


@pytest.fixture(scope="module")
def model():
    return WindFuse.from_pretrained()


def enhanced(model, sound, live=False, rate=RATE):
    channels = torch.stack([sound, 0 * sound])
    return stream_through(model.stream(rate, live=live), channels, 4 * rate)


def decibels(after, before):
    return float(20 * (after.norm() / before.norm()).log10())


def at_snr(noise, speech, snr):
    return noise * rms(speech) / rms(noise) * 10 ** (-snr / 20)


def pink(samples, seed=0):
    return coloured_noise(np.random.default_rng(seed), samples, GRID.clamp(min=60) ** -0.5)


def harmonics(hertz, count, slope):
    """Sum the harmonics of a (time,) pitch, which fall by that power of their number."""
    numbers = torch.arange(1, count + 1)[:, None]
    turns = numbers * hertz.double().cumsum(0) / RATE + 0.37 * numbers**2
    return ((2 * torch.pi * turns).sin() / numbers**slope).sum(0).float()


def machine(kind, samples):
    rng = np.random.default_rng(5)
    load = wander(rng, samples, 1)
    if kind == "drill":
        gears = harmonics(2300 * (0.03 * load).exp(), 3, 1)
        return harmonics(380 * (0.03 * load).exp(), 18, 0.3) + 2 * gears + pink(samples)
    if kind == "drone":
        rotors = (
            hertz * (0.02 * wander(rng, samples, 0.4)).exp() for hertz in (171, 183, 190, 204)
        )
        return sum(harmonics(each, 30, 0.7) for each in rotors) + pink(samples)
    if kind == "motorbike":
        return harmonics(70 * (0.15 * load).exp(), 60, 0.7) + 0.5 * pink(samples)
    if kind == "horn":
        sounding = (torch.arange(samples) / RATE % 2 - 1).abs() < 0.5
        return sounding * sum(harmonics(torch.full((samples,), hz), 12, 0.8) for hz in (410, 505))
    return harmonics(torch.full((samples,), 50.0), 80, 0.5)  # A mains buzz.


def held_out(pattern, count):
    clips = load_clips(str(RECORDINGS / pattern), [0])[:count]
    return [remove_rumble(clip[0, : 5 * RATE]) for clip in clips]


def noise_left(model, speech, noise, rate=RATE):
    """Return the noise's part of the output, by phase inversion (Hagerman and Olofsson, 2004)."""
    added, subtracted = (enhanced(model, speech + sign * noise, rate=rate) for sign in (1, -1))
    return (added - subtracted) / 2


def under_words(model, speech, noise, rate=RATE):
    """Return the noise's change in dB, in the frames of speech within 20 dB of its mean power."""
    parts = speech, noise, noise_left(model, speech, noise, rate)
    words, before, after = (each.unfold(0, rate // 50, rate // 50) for each in parts)
    spoken = rms(words)[:, 0] > 0.1 * rms(speech)
    return decibels(after[spoken], before[spoken])


def pause_change(model, snr, live):
    """Return the change in dB of the worst half second, before the first word and in a pause."""
    speech = calm(3.0)[0]
    talk = torch.cat([torch.zeros(4 * RATE), speech, torch.zeros(8 * RATE), speech])
    noise = at_snr(pink(len(talk)), speech, snr)
    output = enhanced(model, talk + noise, live)
    starts = [*range(RATE // 2, 3 * RATE + 1, RATE // 2), *range(15 * RATE // 2, 14 * RATE, 8000)]
    return max(decibels(output[at:][: RATE // 2], noise[at:][: RATE // 2]) for at in starts)


def machine_change(model, kind):
    speech = calm(6.0)[0]
    noise = at_snr(machine(kind, len(speech)), speech, 0)
    return decibels(noise_left(model, speech, noise), noise)


def buzz_change(model):
    speech = calm(6.0)[0]
    return under_words(model, speech, at_snr(machine("buzz", len(speech)), speech, 10))


def whine_change(model, hertz):
    speech = resample(calm(4.0)[0], RATE, 48_000)
    whine = (2 * torch.pi * hertz / 48_000 * torch.arange(len(speech)).double()).sin().float()
    return under_words(model, speech, at_snr(whine, speech, 15), 48_000)


def unmuted_change(model, floor):
    """Return the change in dB from 0.3 to 1 s after a live microphone opens into noise."""
    noise = 0.01 * pink(4 * RATE)
    sound = noise * torch.where(torch.arange(4 * RATE) < 3 * RATE, floor, 1)
    after = slice(round(3.3 * RATE), None)
    return decibels(enhanced(model, sound, live=True)[after], noise[after])


def lost_sibilants(model, clips):
    """Return the share of lost frames, of those with most of their power above 4 kHz."""
    lost = []
    for seed, speech in enumerate(clips):
        output = enhanced(model, speech + at_snr(pink(len(speech), seed), speech, 10))
        before, after = (stft(each).abs().square() for each in (speech, output))
        treble, total = before[128:].sum(0), before.sum(0)
        sibilant = (treble > 0.5 * total) & (total > 0.01 * total.mean())
        lost.append((after[128:].sum(0) < LOST * treble)[sibilant])
    return float(torch.cat(lost).float().mean())


def lost_distant_frames(model, clips, snr):
    """Return the share of lost frames, for a faint voice in a reverberant room."""
    lost = []
    for seed, speech in enumerate(clips):
        decay = (-torch.arange(RATE // 2) / (0.07 * RATE)).exp()
        room = torch.cat([torch.tensor([9.0]), decay * pink(RATE // 2, seed + 100)])
        voice = 0.02 * reverberate(speech, room, 0)
        output = enhanced(model, voice + at_snr(pink(len(voice), seed), voice, snr))
        before, after = (stft(each).abs().square().sum(0) for each in (voice, output))
        lost.append((after < LOST * before)[before > 0.1 * before.mean()])
    return float(torch.cat(lost).float().mean())


def calm_change(model, voice):
    return decibels(enhanced(model, voice + at_snr(pink(len(voice)), voice, 45)), voice)


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("snr", [10, 25])
def test_noise_stays_down_before_the_first_word_and_in_a_long_pause(model, snr, live):
    assert pause_change(model, snr, live) < -24


@pytest.mark.parametrize("kind", ["drill", "horn", "motorbike", "drone"])
def test_a_machine_with_a_pitch_is_not_taken_for_a_voice(model, kind):
    assert machine_change(model, kind) < -6


def test_a_mains_buzz_goes_under_words_too(model):
    assert buzz_change(model) < -15


@pytest.mark.parametrize("hertz", [3000, 10_000, 15_600])
def test_a_whine_goes_under_words_too(model, hertz):
    assert whine_change(model, hertz) < -15


@pytest.mark.parametrize("floor", [0, 0.003], ids=["zeros", "faint"])
def test_noise_goes_at_once_when_a_microphone_is_unmuted(model, floor):
    assert unmuted_change(model, floor) < -25


@needs_recordings
def test_sibilants_survive_pink_noise(model):
    assert lost_sibilants(model, held_out("speech/fullband/vctk_MaskSR2_*", 12)) < 0.1


def test_a_faint_distant_voice_stays(model):
    assert lost_distant_frames(model, calm(12.0)[0].split(4 * RATE), 5) < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("simulate", [simulate_cry, simulate_laughter])
def test_cries_and_laughter_are_voices(model, simulate, seed):
    assert calm_change(model, 0.05 * simulate(np.random.default_rng(seed), 3 * RATE)) > -3


@needs_recordings
@pytest.mark.parametrize("name", ["cdda_creepy_laugh*", "cdda_female_scream*"])
def test_recorded_laughter_and_screams_are_voices(model, name):
    assert min(calm_change(model, voice) for voice in held_out(f"vocal/{name}", 2)) > -3
