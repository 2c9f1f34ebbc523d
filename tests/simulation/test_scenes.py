import numpy as np
import pytest
import torch

from support import calm
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.simulation.scenes import SceneMaker


def draw(count, noise=(), wind_only=False):
    scenes = SceneMaker([calm()[0]], [simulate_wind(9000, 0)], [calm()], 0.3, noise, wind_only)
    return [scenes.draw(np.random.default_rng(seed), 8192) for seed in range(count)]


def test_scenes_are_finite_and_few_are_calm():
    scenes = draw(100)
    assert all(each.noisy.isfinite().all() and each.noisy.shape == (2, 8192) for each in scenes)
    assert 1 <= sum(torch.equal(each.noisy[0], each.clean) for each in scenes) <= 20
    wearers = [each for each in scenes if each.wearer_only]
    assert 15 <= len(wearers) <= 40
    assert all(each.noisy[1].any() for each in wearers)  # A dead sensor would be ambiguous.


@pytest.mark.slow
def test_recorded_noise_is_mixed_in_unless_only_wind_is_to_go():
    hum = [torch.arange(20_000).sin()]

    def changed(wind_only):
        pairs = zip(draw(20, hum, wind_only), draw(20, (), wind_only), strict=True)
        return sum(not torch.equal(one.noisy, other.noisy) for one, other in pairs)

    assert changed(wind_only=False) >= 3
    assert changed(wind_only=True) == 0
