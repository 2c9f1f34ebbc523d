import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, snr_db, write
from sweeping import settings_with
from windfuse_torch.data.corpus import find_corpus
from windfuse_torch.data.loading import SAMPLE_SPEECH
from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.mixtures.disturbances import Talkers, draw_background
from windfuse_torch.evaluation.mixtures.mixer import Mixer
from windfuse_torch.evaluation.mixtures.mixing import (
    Utterance,
    add_wind,
    load_utterances,
)
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.simulation.shaping import remove_rumble, rms
from windfuse_torch.storage import Parts, save_parts

OWN = SAMPLE_SPEECH / "synthetic_1.flac"


def mixture(pair, **changes):
    settings = settings_with(**changes)
    return Mixer(settings).mix(Utterance(find_corpus(OWN)[0], pair, ""), [settings.seed, 0])


def mix(pair, **changes):
    return mixture(pair, **changes).noisy


def tone(hertz):
    return 0.5 * (2 * torch.pi * hertz * torch.arange(RATE) / RATE).sin()


def test_the_defaults_add_wind_alone():
    assert torch.equal(mix(calm(1)), add_wind(calm(1), None, 0, [0, 0]))
    assert torch.equal(mix(calm(1), snr=None), calm(1))


@given(
    st.sampled_from(["background_snr", "talker_snr"]),
    st.floats(-20, 20),
    st.integers(160, 8000),
    st.integers(0, 1000),
)
def test_a_sound_is_added_at_its_snr_in_both_channels(key, snr, samples, seed):
    pair = calm(1)[:, 8000 : 8000 + samples]
    added = mix(pair, snr=None, shielding=[12, 12], seed=seed, **{key: snr}) - pair
    measured = 20 * (rms(remove_rumble(pair)) / rms(added)).log10()
    assert measured[:, 0].tolist() == pytest.approx([snr, snr + 12], abs=0.01)


def test_one_sound_does_not_change_another():
    pair, levels = calm(1), {"snr": 0, "background_snr": 3, "talker_snr": 6}
    alone = [mix(pair, **{"snr": None, key: snr}) - pair for key, snr in levels.items()]
    torch.testing.assert_close(mix(pair, **levels), pair + sum(alone))


def test_with_keep_background_the_reference_is_all_but_the_wind():
    pair, scene = calm(1), {"background_snr": 3, "talker_snr": 6}
    assert torch.equal(mixture(pair, **scene).reference, pair[0])
    kept = mixture(pair, keep="background", **scene)
    assert torch.equal(kept.reference, mix(pair, snr=None, **scene)[0])
    assert torch.equal(kept.noisy, mix(pair, **scene))


@pytest.mark.parametrize("key", ["background", "talker"])
def test_the_sensor_gets_the_same_sound_muffled(key, tmp_path):
    path = write(tmp_path / "tones.wav", (tone(200) + tone(4000))[None] / 2)
    added = mix(calm(1), snr=None, **{key: str(path), f"{key}_snr": 0}) - calm(1)
    air, sensor = torch.fft.rfft(added)[:, [200, 4000]]
    low, high = sensor / air
    assert float(air[1].abs() / air[0].abs()) == pytest.approx(1, abs=0.01)
    assert float(20 * (high / low).abs().log10()) == pytest.approx(-12.1, abs=0.2)
    assert abs(low.angle()) < 0.01


def test_a_two_channel_background_keeps_its_balance(tmp_path):
    path = write(tmp_path / "street.wav", torch.stack([0.1 * tone(500), tone(500)]))
    noisy = mix(calm(1), snr=None, background=str(path), background_snr=3, channels=[1, 0])
    assert snr_db(calm(1)[0], noisy[0]) == pytest.approx(3, abs=0.01)
    assert snr_db(0.1 * (noisy - calm(1))[0], (noisy - calm(1))[1]) > 50


@given(st.integers(0, 1000), st.integers(0, 9900))
def test_a_pause_in_a_recording_is_never_the_background(seed, place):
    recording = torch.zeros(1, 10_000)
    recording[0, place : place + 100] = 10  # An RMS of 1.
    assert draw_background(np.random.default_rng(seed), recording, 700).any()


def test_the_second_talker_is_never_the_utterance_itself(tmp_path):
    own, other = (write(tmp_path / f"{hertz}.wav", tone(hertz)[None]) for hertz in (200, 300))
    (wearer,) = find_corpus(own)
    for seed in range(6):
        voice = Talkers(find_corpus(tmp_path)).draw(np.random.default_rng(seed), RATE, wearer)
        assert torch.fft.rfft(voice).abs().argmax() == 300
    with pytest.raises(WindFuseError, match="other than the wearer's own"):
        Talkers([wearer]).draw(np.random.default_rng(0), RATE, wearer)
    write(other, torch.zeros(1, RATE))
    with pytest.raises(WindFuseError, match="300.wav: this talker's recording is silent"):
        Talkers(find_corpus(other)).draw(np.random.default_rng(0), RATE, wearer)


@given(st.floats(0.001, 0.99))
def test_clipping_flattens_its_share_of_the_acoustic_channel(share):
    whole, clipped = mix(calm(1)), mix(calm(1), clipping=share)
    assert float((whole[0] != clipped[0]).float().mean()) == pytest.approx(share, abs=2e-4)
    assert torch.equal(whole[1], clipped[1])


@pytest.mark.slow
@given(st.integers(2, 8), st.integers(160, 8000), st.sampled_from([None, 0]))
def test_a_further_microphone_changes_no_other_channel(count, samples, snr):
    pair, scene = calm(1)[:, 8000 : 8000 + samples], {"background_snr": 5, "clipping": 0.1}
    fewer, more = (mix(pair, microphones=n, snr=snr, **scene) for n in (count - 1, count))
    assert torch.equal(more[:-1], fewer)
    assert 0 < more[-1].abs().max() <= more[0].abs().max()


@pytest.mark.parametrize("coherence", [0, 0.5])
def test_simulated_wind_has_its_coherence_and_the_first_microphones_level(coherence):
    still = mix(calm(), microphones=2, snr=None)
    assert 3 < snr_db(still[0], still[2]) < 20
    first, _, second = mix(calm(), microphones=2, coherence=coherence) - still
    assert float(rms(second) / rms(first)) == pytest.approx(1, abs=0.1)
    assert float(torch.cosine_similarity(first, second, 0)) ** 2 == pytest.approx(
        coherence, abs=0.05
    )


def test_recorded_microphones_keep_their_speech_and_their_winds_balance(tmp_path):
    voice, contact = calm(1)
    data = write(tmp_path / "a.wav", torch.stack([voice, -0.5 * voice, contact]), subtype="FLOAT")
    gusts = 0.1 * torch.randn(3 * RATE) * torch.tensor([[1], [0.25]])
    wind = {"noise": write(tmp_path / "wind.wav", gusts), "noise_channels": [0, None, 1]}
    (utterance,) = load_utterances(data, [0, 2, 1])
    assert snr_db(-0.5 * utterance.pair[0], utterance.others[0]) > 60
    noisy = Mixer(settings_with(channels=[0, 2, 1], **wind)).mix(utterance, [0, 0]).noisy
    assert snr_db(0.25 * (noisy[0] - utterance.pair[0]), noisy[2] - utterance.others[0]) > 50
    assert snr_db(contact, noisy[1]) > 14  # The sensor did not get the second microphone's wind.
    assert load_utterances(data, [0, None, 1])[0].contact_origin == "simulated"


@pytest.mark.slow
def test_a_sweep_gains_from_a_second_microphone(cli):
    scene = f"data={OWN} seconds=3 mos=false snr=-5 method=learned model=small"
    result = cli("sweep", "-m", *scene.split(), "microphones=1,2", "output=run")
    assert "Further microphones: simulated speech, simulated wind." in result.out
    one, two = (json.loads(Path(f"run/{n}/job.json").read_text())["rows"][0] for n in "01")
    assert one["sisdr_before"] == two["sisdr_before"]
    assert two["sisdr_after"] > one["sisdr_after"] + 0.2


@pytest.fixture
def choosy(tmp_path):
    """An untrained network in which the choice of voices has an effect."""
    network = LearnedFilter(4, 8, 1)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    save_parts(tmp_path / "choosy.safetensors", Parts(network=network))
    return "choosy.safetensors"


@pytest.mark.slow
def test_a_sweep_takes_every_disturbance_and_the_choice_of_voices(cli, choosy):
    scene = f"data={OWN} seconds=1 mos=false background_snr=5 talker_snr=3 clipping=0.1 snr=null"
    swept = "method=learned", f"model={choosy}", "keep=voices,wearer"
    result = cli("sweep", "-m", *scene.split(), *swept, "output=run")
    assert result.status == 0, result.err
    for note in ("Wind: none.", "Background: simulated.", "Second talker: synthetic."):
        assert note in result.out
    voices, wearer = (json.loads(Path(f"run/{n}/job.json").read_text())["rows"][0] for n in "01")
    assert voices["sisdr_before"] == wearer["sisdr_before"] < 3
    assert voices["sisdr_after"] != wearer["sisdr_after"]
    assert "talker_snr" in Path("run/results.csv").read_text("utf-8-sig")


@pytest.mark.slow
def test_a_sweep_takes_a_shipped_models_name_and_warns_of_an_unused_recording(cli):
    write(Path("my (1).wav"), calm(1))
    scene = f"data={OWN}", "seconds=1", "mos=false", "talker=my (1).wav"
    result = cli("sweep", *scene, "method=learned", "model=small", "output=run")
    assert result.err == "windfuse: warning: talker is not mixed in where talker_snr is null\n"
    assert json.loads(Path("run/job.json").read_text())["rows"][0]["sisdr_gain"] > 5


@pytest.mark.slow
def test_the_demo_adds_a_talker_for_keep_wearer(cli, choosy):
    result = cli("demo", "--keep", "wearer", "--model", choosy)
    assert "a second talker at 3 dB" in result.out
    assert float(result.out.split("SI-SDR")[1].split()[0]) == pytest.approx(-5.6, abs=0.3)
