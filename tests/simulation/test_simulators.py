import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import coherence

from support import calm
from windfuse_torch.simulation import simulate_contact, simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.scenes import SceneMaker


@pytest.mark.parametrize("simulate", [simulate_wind, simulate_contact_noise])
@given(samples=st.integers(1, 9000), seed=st.integers(0, 10**6))
def test_noise_is_seeded_with_unit_rms(simulate, samples, seed):
    noise = simulate(samples, seed)
    assert noise.shape == (samples,)
    assert noise.square().mean().item() == pytest.approx(1, rel=1e-3)
    assert torch.equal(noise, simulate(samples, seed))


@given(st.integers(0, 10**6))
def test_wind_is_a_rumble(seed):
    powers = torch.fft.rfft(simulate_wind(16_000, seed)).abs().square()
    assert powers[:1500].sum() > 0.85 * powers.sum()


def test_sensors_are_as_coherent_as_real_ones():
    speech, values = calm()[0], []
    for seed in range(20):
        contact = simulate_contact(speech, seed)
        assert float(contact.std()) == pytest.approx(float(speech.std()), rel=0.05)
        values.append(coherence(speech.numpy(), contact.numpy(), nperseg=512)[1][4:32].mean())
    assert 0.3 < np.median(values) < 0.75


def test_scenes_are_finite_and_mostly_windy():
    scenes, rng = (
        SceneMaker([calm()[0]], [simulate_wind(9000, 0)], [calm()], 0.3),
        np.random.default_rng(0),
    )
    drawn = [scenes.draw(rng, 8192) for _ in range(80)]
    assert all(noisy.isfinite().all() and noisy.shape == (2, 8192) for noisy, _ in drawn)
    assert 1 <= sum(torch.equal(noisy[0], clean) for noisy, clean in drawn) <= 16
