import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm
from windfuse_torch.learned.tracker import Tracker
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.simulation.noise import simulate_thunder
from windfuse_torch.simulation.onsets import (
    gust_envelope,
    outburst,
    simulate_puffs,
    stressed_plosives,
    word_starts,
)
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.training.network.batches import Sounds, _spectra, observe

seeds = st.integers(0, 9999).map(np.random.default_rng)
WORDS = torch.arange(2 * RATE).sin() * (torch.arange(2 * RATE) % 8192 >= 4096)


def test_words_are_found_where_they_start():
    assert word_starts(WORDS).tolist() == [4096, 12_288, 20_480, 28_672]


@given(rng=seeds, start=st.integers(1, RATE))
def test_a_gust_leaves_the_calm_before_it(rng, start):
    envelope = gust_envelope(rng, 3 * RATE, start)
    assert envelope[:start].max() < 0.2
    assert envelope.max() >= 1


@given(rng=seeds)
def test_puffs_are_short_and_about_as_high_as_the_voice(rng):
    puffs = simulate_puffs(rng, WORDS, simulate_wind(len(WORDS), 0)).abs()
    assert 0.1 < puffs.max() < 10
    assert (puffs > 0.1 * puffs.max()).float().mean() < 0.25


@given(rng=seeds)
def test_stressed_plosives_come_after_a_silence_and_are_not_lowered(rng):
    gain = stressed_plosives(rng, WORDS + 0.01)
    stressed = [start for start in word_starts(WORDS) if gain[start - 400] == 0]
    assert len(stressed) == 3
    assert all(gain[start + 20 : start + 800].min() > 0.999 for start in stressed)


def test_the_plosives_of_silence_have_a_finite_gain():
    assert stressed_plosives(np.random.default_rng(0), torch.zeros(RATE)).isfinite().all()


@given(rng=seeds, start=st.integers(RATE // 2, RATE))
def test_an_outburst_takes_the_place_of_the_speech(rng, start):
    speech, cry = torch.eye(2)[..., None].expand(-1, -1, 2 * RATE)
    spoken, cried = outburst(rng, speech, cry, start)
    assert (spoken[0], spoken[-1]) == (1, 0)
    assert not cried[:start].any()
    assert cried[-1] >= 1


@given(rng=seeds)
def test_thunder_has_unit_rms_and_is_mostly_bass(rng):
    thunder = simulate_thunder(rng, RATE)
    assert thunder.square().mean() == pytest.approx(1, rel=1e-3)
    assert torch.fft.rfft(thunder)[:2000].norm() > 0.5 * torch.fft.rfft(thunder).norm()


@given(rng=seeds, keep=st.sampled_from([None, "wearer", "background"]))
def test_a_sudden_scene_is_finite_and_has_a_sensor_to_tell_the_wearer_by(rng, keep):
    scene = SceneMaker([calm()[0]], [], [], 0, keep=keep, sudden_share=1).draw(rng, 8192)
    assert scene.noisy.isfinite().all()
    assert scene.noisy[1].any() or not scene.wearer_only


@given(rng=seeds)
def test_a_sudden_noise_is_not_in_the_target_and_muting_cuts_no_word(rng):
    scene = SceneMaker([calm()[0]], [], [], 0)._draw_sudden_noise(rng, RATE)
    muted = scene.calm or 0
    noise = scene.noisy[0] - scene.clean
    assert 0.03 < noise.square().mean().sqrt() < 0.8
    assert not scene.clean[:muted].any()
    assert noise[:muted].norm() <= 0.1 * noise.norm()


def test_in_a_batch_the_tracker_is_primed_on_each_scenes_own_opening():
    noisy, tracker = torch.stack([calm(1), 9 * calm(1).flip(-1)])[..., :8192], Tracker()
    primed, never = torch.tensor([10, 0]), torch.full((2,), -1.0)
    found = observe(tracker, Sounds(noisy, noisy[:, 0], torch.zeros(2), primed, noisy[:0], never))
    first, second = _spectra(noisy).split(1)
    states = tracker.primed_state(first[:, :10]), tracker.initial_state(1)
    expected = [tracker(*each)[0] for each in zip((first, second), states, strict=True)]
    torch.testing.assert_close(found.features, torch.cat(expected), atol=0.02, rtol=0)
