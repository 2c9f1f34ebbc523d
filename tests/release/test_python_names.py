"""Every name and argument that a release documents, by keyword and by position."""

import pytest
import torch

from support import shrunk, windy
from windfuse_torch import Separation, Stream, WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.functional import istft, learn_dictionary, sparse_code, stft
from windfuse_torch.simulation import simulate_contact, simulate_contact_noise, simulate_wind

METHODS = "learned", "wiener", "fusion", "acoustic", "contact", "mvdr", "color"


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_module(method):
    model, (acoustic, contact) = shrunk(method, 8), windy(1)[:, 8000:12_000]
    assert isinstance(model, torch.nn.Module)
    speech = model(acoustic=acoustic, contact=contact, sample_rate=16_000)
    assert torch.equal(speech, model(acoustic, contact, 16_000))
    (batched,) = model.enhance_batch(pairs=[(acoustic, contact)], sample_rate=16_000)
    parts = model.separate(acoustic=acoustic, contact=contact, sample_rate=16_000)
    assert isinstance(parts, Separation)
    assert parts._fields == ("speech", "wind", "contact_noise", "rtf")
    assert (parts.rtf.shape, parts.rtf.is_complex()) == ((257,), True)
    assert {each.shape for each in (speech, batched, *parts[:3])} == {acoustic.shape}
    for live in (True, False):
        stream = model.stream(sample_rate=16_000, live=live)
        assert isinstance(stream, Stream)
        assert (stream.latency < 0.05) == live
        stream.process(acoustic, contact)
        stream.reset()
        assert len(stream.process(acoustic=acoustic, contact=contact)) + len(stream.flush()) == 4000


def test_further_microphones():
    model, (acoustic, contact) = WindFuse.from_pretrained("small"), windy(1)[:, 8000:12_000]
    others = acoustic.roll(2)[None]
    assert model(acoustic, contact, 16_000, others=others).shape == acoustic.shape
    stream = model.stream()
    assert len(stream.process(acoustic, contact, others=others)) + len(stream.flush()) == 4000


@pytest.mark.parametrize("name", [None, "small", "tuned"])
def test_the_shipped_names(name):
    keep = "wearer" if name in (None, "small") else "voices"
    model = WindFuse.from_pretrained(name, keep=keep)
    assert model.method == ("wiener" if name == "tuned" else "learned")
    assert model.stream().latency == (0.032 if name in ("small", "tuned") else 0.048)


@pytest.mark.parametrize("solver", ["adaptive", "admm", "fista", "split", "paper"])
def test_loading_and_saving(solver, tmp_path):
    path = tmp_path / "mine.safetensors"
    shrunk("fusion", 8).save(path)
    shrunk("fusion", 4).save(path=path, overwrite=True)
    assert WindFuse.from_pretrained(path, "fusion").method == "fusion"
    model = WindFuse.from_pretrained(
        path=[path],
        method="fusion",
        max_attenuation=20,
        trainable=True,
        lam=0.1,
        eta=0.5,
        solver=solver,
        steps=2,
        rtf_updates=1,
        precision="auto",
    )
    model(*windy(1)).square().sum().backward()
    held = model.dictionaries
    assert {each.grad.shape for each in (held.speech, held.wind, held.contact_noise)} == {
        (257, 4, 2)
    }


def test_the_error_and_the_warning():
    model = WindFuse.from_pretrained()
    assert issubclass(WindFuseError, ValueError)
    with pytest.raises(WindFuseError):
        model(torch.zeros(900), torch.zeros(901))
    with pytest.warns(WindFuseWarning):
        model(torch.zeros(900), contact=None)


@pytest.mark.parametrize("solver", ["adaptive", "admm", "fista", "paper"])
def test_sparse_coding_and_dictionary_learning(solver):
    options = {"solver": solver, "steps": 5, "precision": "float32"}
    spectrum = stft(windy(1)[0])
    *_, update = learn_dictionary(spectrum, atoms=8, updates=2, **options)
    assert (update.number, update.dictionary.shape) == (2, (257, 8))
    assert update.cost > 0 < update.density <= 1
    code = sparse_code(spectrum, update.dictionary, 0.06, **options)
    assert istft(update.dictionary @ code, 16_000).shape == (16_000,)


def test_the_simulators():
    wind, hiss = simulate_wind(4000, seed=0), simulate_contact_noise(4000, seed=0)
    assert wind.shape == hiss.shape == simulate_contact(wind, seed=0, snr=25).shape == (4000,)
