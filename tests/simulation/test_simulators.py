import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import coherence

from support import calm
from windfuse_torch.simulation import simulate_contact, simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.noise import simulate_engine, simulate_knocks, simulate_siren
from windfuse_torch.simulation.wind import simulate_open_wind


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


@pytest.mark.parametrize(
    "simulate",
    [
        simulate_open_wind,
        simulate_engine,
        simulate_siren,
        lambda *args: simulate_knocks(*args, 500),
    ],
)
@given(seed=st.integers(0, 10**6))
def test_outdoor_sounds_are_seeded_with_unit_rms(simulate, seed):
    sound, again = (simulate(np.random.default_rng(seed), 8192) for _ in range(2))
    assert sound.square().mean().item() == pytest.approx(1, rel=1e-3)
    assert torch.equal(sound, again)
