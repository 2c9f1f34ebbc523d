import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import coherence

from support import calm
from windfuse_torch.simulation import simulate_contact, simulate_contact_noise, simulate_wind
from windfuse_torch.simulation.appliances import (
    simulate_beeps,
    simulate_hiss,
    simulate_horn,
    simulate_hum,
    simulate_impacts,
    simulate_motor,
    simulate_rotors,
)
from windfuse_torch.simulation.noise import (
    simulate_calls,
    simulate_clicks,
    simulate_engine,
    simulate_knocks,
    simulate_siren,
    simulate_surf,
)
from windfuse_torch.simulation.talking import insert_pause, intone
from windfuse_torch.simulation.wind import bottom_out, simulate_open_wind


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


@pytest.mark.slow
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
        simulate_surf,
        simulate_calls,
        simulate_clicks,
        lambda *args: simulate_knocks(*args, 500),
        simulate_beeps,
        simulate_hiss,
        simulate_horn,
        simulate_hum,
        simulate_impacts,
        simulate_motor,
        simulate_rotors,
    ],
)
@given(seed=st.integers(0, 10**6))
def test_sounds_are_seeded_with_unit_rms(simulate, seed):
    sound, again = (simulate(np.random.default_rng(seed), 8192) for _ in range(2))
    assert sound.square().mean().item() == pytest.approx(1, rel=1e-3)
    assert torch.equal(sound, again)


@pytest.mark.slow
def test_drones_often_have_their_power_where_a_voice_has():
    sounds = [simulate_rotors(np.random.default_rng(seed), 16_000) for seed in range(60)]
    powers = torch.fft.rfft(torch.stack(sounds)).abs().square()
    low = powers[:, 60:500].sum(1) > 0.5 * powers.sum(1)
    assert low.sum() >= 10


@given(st.integers(0, 10**6))
def test_intoning_bends_the_pitch_and_keeps_the_level(seed):
    tone = (2 * torch.pi * 1000 / 16_000 * torch.arange(16_000)).sin()
    bent = intone(np.random.default_rng(seed), tone)
    powers = torch.fft.rfft(bent).abs().square()
    assert float(bent.std()) == pytest.approx(float(tone.std()), rel=0.01)
    assert powers[1000] < 0.5 * powers.sum() < 0.51 * powers[650:1500].sum()


@given(st.integers(0, 10**6))
def test_a_pause_never_pushes_all_the_speech_out(seed):
    late = torch.cat([1e-4 * torch.randn(14_000), torch.randn(2000)])
    assert insert_pause(np.random.default_rng(seed), late).std() > 0.3 * late.std()


@given(st.integers(0, 10**6))
def test_wind_that_bottoms_out_reaches_the_treble(seed):
    turns = 2 * torch.pi * torch.arange(16_000).double() / 16_000
    rumble = ((201 * turns).sin() * (1 - turns.cos()) ** 8 / 256).float()
    wind = bottom_out(np.random.default_rng(seed), rumble)
    before, after = (torch.fft.rfft(each)[2000:].norm() / each.norm() for each in (rumble, wind))
    assert after > 10 * before
