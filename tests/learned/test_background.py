"""The shipped network of `keep="background"`, on one microphone."""

from itertools import cycle
from statistics import median

import numpy as np
import pytest
import torch

from support import RATE, RECORDINGS, calm, needs_recordings
from windfuse_torch import WindFuse
from windfuse_torch.data.loading import load_clips
from windfuse_torch.simulation.noise import simulate_siren, simulate_surf
from windfuse_torch.simulation.shaping import remove_rumble, rms
from windfuse_torch.simulation.wind import simulate_open_wind, simulate_wind

SAMPLES = 5 * RATE
LEVEL = 0.03


@pytest.fixture(scope="module")
def model():
    return WindFuse.from_pretrained(keep="background")


def enhanced(model, sound):
    with torch.no_grad():
        return model(sound, 0 * sound)


def levelled(sound):
    sound = remove_rumble(sound)
    return LEVEL * sound / rms(sound)


def clips(pattern):
    """Return each recording of a folder, repeated or cut to 5 s, at one level."""
    recordings = (clip[0] for clip in load_clips(str(RECORDINGS / pattern), [0]))
    return [levelled(each.repeat(SAMPLES // len(each) + 1)[:SAMPLES]) for each in recordings]


def change_alone(model, sound):
    """Return the change of a sound's level in dB."""
    return float(20 * (enhanced(model, sound).norm() / sound.norm()).log10())


def change_within(model, sound, others):
    """Return the gain in dB with which a sound is in the output of its mixture with others."""
    gain = enhanced(model, sound + others) @ sound / (sound @ sound)
    return float(20 * gain.clamp(min=1e-4).log10())


def changes_in_wind(model, backgrounds, winds):
    return [change_within(model, each, wind) for each, wind in zip(backgrounds, cycle(winds))]


def test_speech_and_a_siren_stay_and_the_wind_goes(model):
    speech = levelled(calm(5.0)[0])
    siren = levelled(simulate_siren(np.random.default_rng(0), SAMPLES))
    wind = levelled(simulate_wind(SAMPLES, seed=0))
    assert change_within(model, speech, siren + wind) > -2
    assert change_within(model, siren, speech + wind) > -2
    assert change_alone(model, wind) < -20


@pytest.mark.slow
def test_simulated_surf_stays(model):
    waves = (simulate_surf(np.random.default_rng(seed), 3 * RATE) for seed in range(5))
    assert median(change_alone(model, levelled(each)) for each in waves) > -1


@pytest.mark.slow
def test_simulated_howling_wind_alone_goes(model):
    winds = (simulate_open_wind(np.random.default_rng(seed), 3 * RATE) for seed in range(5))
    assert median(change_alone(model, levelled(each)) for each in winds) < -20


@pytest.mark.slow
@needs_recordings
def test_recorded_backgrounds_stay_when_calm(model):
    changes = [change_alone(model, each) for each in clips("outdoors/machines")]
    assert median(changes) > -1


@pytest.mark.slow
@needs_recordings
@pytest.mark.parametrize("wind", ["wind/test", "outdoors/wind"])
def test_recorded_backgrounds_keep_half_their_power_in_wind(model, wind):
    assert median(changes_in_wind(model, clips("outdoors/machines"), clips(wind))) > -3


@pytest.mark.slow
@needs_recordings
@pytest.mark.parametrize("wind", ["wind/test", "outdoors/wind"])
def test_recorded_wind_alone_goes(model, wind):
    assert median(change_alone(model, each) for each in clips(wind)) < -15


@pytest.mark.slow
@needs_recordings
def test_the_recorded_sea_stays(model):
    assert median(change_alone(model, each) for each in clips("noise/train/esc10_sea_*")) > -1
