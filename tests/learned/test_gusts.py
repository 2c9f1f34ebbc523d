"""For every shipped network, wind that breaks into a calm goes, and a voice that does stays."""

from statistics import median

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from support import RATE, calm, stream_through
from windfuse_torch import WindFuse
from windfuse_torch.benchmark.quality.material import level_change, without_sensor
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.simulation.onsets import low_cut, simulate_puffs, stressed_plosives
from windfuse_torch.simulation.shaping import rms
from windfuse_torch.simulation.vocalising import simulate_laughter, simulate_scream

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("live", [False, True])]
CALM = 3 * RATE
SEEDS = range(5)
MODELS = {"default": {}, "small": {"path": "small"}, "background": {"keep": "background"}}


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    return WindFuse.from_pretrained(**MODELS[name])


def enhanced(model, sound, live):
    return stream_through(model.stream(live=live), without_sensor(sound), 4 * RATE)


def wind(seed, samples):
    return low_cut(np.random.default_rng(seed), simulate_wind(samples, seed))


def test_a_gust_just_after_calm_speech_goes_from_its_start(model, live):
    speech = calm(3.0)[0]
    first = slice(CALM, CALM + RATE // 2)
    changes = []
    for seed in SEEDS:
        noisy = torch.cat([speech, 3 * rms(speech) * wind(seed, RATE)])
        changes.append(level_change(noisy[first], enhanced(model, noisy, live)[first]))
    assert median(changes) < -20


def test_puffs_lose_most_of_their_power(model, live):
    speech = calm()[0]
    changes = []
    for seed in SEEDS:
        puffs = simulate_puffs(np.random.default_rng(seed), speech, wind(seed, len(speech)))
        error = enhanced(model, speech + puffs, live) - speech
        changes.append(level_change(puffs[puffs != 0], error[puffs != 0]))
    assert median(changes) < -3


@pytest.mark.parametrize("simulate", [simulate_scream, simulate_laughter])
def test_a_sudden_loud_voice_keeps_its_level(name, model, live, simulate):
    speech = calm(2.5)[0]
    changes = []
    for seed in SEEDS:
        voice = simulate(np.random.default_rng(seed), RATE)
        sound = torch.cat([pad(speech, (0, RATE // 2)), 4 * rms(speech) * voice / rms(voice)])
        changes.append(level_change(sound[CALM:], enhanced(model, sound, live)[CALM:]))
    # `small` can take a laugh that is mostly breath for noise, as docs/results.md says.
    summary = median if (name, simulate) == ("small", simulate_laughter) else min
    assert summary(changes) > -1


def test_hard_plosives_keep_their_level(model, live):
    speech = calm(6.0)[0]
    for seed in SEEDS:
        gain = stressed_plosives(np.random.default_rng(seed), speech)
        sound, bursts = gain * speech, gain > 1.05
        assert level_change(sound[bursts], enhanced(model, sound, live)[bursts]) > -1
