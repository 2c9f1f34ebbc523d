"""Further microphones, before any method."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from support import RATE, calm, pesq, shrunk, snr_db, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.fusion.combining import combine
from windfuse_torch.simulation import simulate_wind
from windfuse_torch.simulation.microphones import voice_beside
from windfuse_torch.simulation.shaping import remove_rumble, rms
from windfuse_torch.storage import load_combiner

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:no contact channel")]


@pytest.fixture(scope="module")
def model():
    return WindFuse.from_pretrained("small")


def microphones(count, seconds=4.0, snr=-5):
    """Return (count, time): one voice, and another wind on each."""
    voice = calm(seconds)[0]
    beside = [voice_beside(np.random.default_rng(seed), voice) for seed in range(1, count)]
    winds = torch.stack([remove_rumble(simulate_wind(len(voice), n)) for n in range(count)])
    return torch.stack([voice, *beside]) + 10 ** (-snr / 20) * rms(voice) * winds / rms(winds)


def streamed(stream, heard, size):
    parts = [stream.process(each[0], others=each[1:]) for each in heard.split(size, dim=-1)]
    return torch.cat([*parts, stream.flush()])


@given(st.integers(0, 99))
def test_with_the_true_transfer_any_g_keeps_the_voice(seed):
    random = torch.Generator().manual_seed(seed)
    second, q, g = torch.randn(3, 9, dtype=torch.complex128, generator=random)
    first, second, q, g = (torch.view_as_real(each).T for each in (q * second, second, q, g))
    assert torch.allclose(combine(torch.stack([first, second]), q, g, torch.eye(9).double()), first)


def test_each_further_microphone_helps_in_wind(model):
    heard, clean = microphones(4), calm()[0]
    one = snr_db(clean, model(heard[0]))
    two, four = (snr_db(clean, model(heard[0], others=heard[1:n])) for n in (2, 4))
    assert four > two > one + 1
    assert snr_db(clean, streamed(model.stream(), heard[:2], RATE)) > one + 0.5


@pytest.mark.parametrize("method", ["fusion", "mvdr"])
def test_it_stands_before_the_papers_methods_too(method):
    model, heard, clean = shrunk(method), microphones(2), calm()[0]
    one, two = (model(heard[0], windy()[1], others=others) for others in (None, heard[1:]))
    assert pesq(clean, two) > pesq(clean, one) + 0.02


@settings(max_examples=6)
@given(st.integers(2, 8), st.floats(-20, 20), st.sampled_from([-1, 1]))
def test_calm_speech_stays_as_the_first_microphone_hears_it(model, count, decibels, sign):
    heard = microphones(count, 2.0, snr=60)
    speech = model(heard[0], others=sign * 10 ** (decibels / 20) * heard[1:])
    assert snr_db(model(heard[0]), speech) > 15


@pytest.mark.parametrize(("kind", "least"), [("silent", 100), ("hiss", 20), ("copy", 20)])
def test_a_useless_microphone_changes_little(model, kind, least):
    acoustic, contact = windy()
    other = {"silent": 0 * acoustic, "hiss": 1e-3 * torch.randn(4 * RATE), "copy": acoustic}[kind]
    assert snr_db(model(acoustic, contact), model(acoustic, contact, others=other[None])) > least


@pytest.mark.parametrize("live", [True, False])
def test_streams_do_not_depend_on_the_chunks_and_are_no_later(model, live):
    heard = microphones(3, 5.0)
    whole = streamed(model.stream(), heard, 5 * RATE) if live else model(heard[0], others=heard[1:])
    assert snr_db(whole, streamed(model.stream(live=live), heard, 777)) > 60
    with_others = model.stream(live=live).process(heard[0], others=heard[1:])
    assert len(with_others) == len(model.stream(live=live).process(heard[0]))


def test_clips_of_a_batch_stay_apart_and_gradients_reach_every_microphone(model):
    batch = torch.stack([microphones(2, 0.5), microphones(2, 0.5).flip(0)]).requires_grad_()
    speech = model(batch[:, 0], others=batch[:, 1:])
    alone = model(batch[1, 0], others=batch[1, 1:])
    assert snr_db(alone.detach(), speech[1].detach()) > 60
    alone.square().sum().backward()
    assert batch.grad[1].isfinite().all()
    assert batch.grad[1].abs().amax(-1).min() > 0


@pytest.mark.parametrize("shape", [(100,), (1, 99), (8, 100), (2, 1, 100)])
def test_others_of_a_wrong_shape_are_refused(model, shape):
    with pytest.raises(WindFuseError, match="others"):
        model(torch.zeros(100), others=torch.zeros(shape))


def test_a_stream_refuses_another_count_of_microphones(model):
    stream = model.stream()
    stream.process(torch.zeros(9), others=torch.zeros(2, 9))
    with pytest.raises(WindFuseError, match="began with 2 microphones"):
        stream.process(torch.zeros(9), others=torch.zeros(1, 9))


def test_the_command_trains_one_that_loads(cli, tmp_path):
    weights = []
    for steps in (1, 2):
        settings = ["transfer_steps=1", f"steps={steps}", "batch=1", "seconds=1"]
        assert cli("train-combiner", *settings, f"output=run{steps}").status == 0
        weights.append(load_combiner(tmp_path / f"run{steps}/combiner.safetensors").share.weight)
    assert not torch.equal(*weights)
