"""The weights in effect are the ones that are used, however they came to be there."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import parametrizations, parametrize, prune

from support import shrunk, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseWarning
from windfuse_torch.storage import DICTIONARIES, Parts

QUICK = {"atoms": 24, "steps": 2, "rtf_updates": 1, "precision": "float32"}


def clip(device="cpu"):
    return windy(1)[:, 6000:9000].to(device)


def rebuilt(model):
    """Return a new model, which has never been called, with the same dictionaries."""
    pairs = {name: getattr(model.dictionaries, name).detach().clone() for name in DICTIONARIES}
    return WindFuse(Parts(pairs), model.method, model._settings.solver)


def replica(module, device):
    """Return what `nn.DataParallel` runs. Its own code needs a GPU, so the CPU gets its steps."""
    if device.type == "cuda":
        return torch.nn.parallel.replicate(module, [0])[0]
    twin = module._replicate_for_data_parallel()
    for name, child in module.named_children():
        setattr(twin, name, replica(child, device))
    for name, weight in module._parameters.items():
        setattr(twin, name, None if weight is None else weight.clone())
    return twin


@pytest.mark.parametrize("method", ["fusion", "learned"])
def test_a_replica_uses_and_trains_the_models_own_weights(method, device):
    model = shrunk(method, trainable=True, **QUICK).to(device)
    twin = replica(model, device)
    assert not list(twin.parameters())
    speech = twin(*clip(device))
    assert snr_db(model(*clip(device)).detach(), speech.detach()) > 80
    speech.square().sum().backward()
    assert all(weight.grad.any() for weight in model.parameters())


class Halved(torch.nn.Module):
    def forward(self, weight):
        return weight / 2


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda owner, name: parametrize.register_parametrization(owner, name, Halved()),
        lambda owner, name: prune.l1_unstructured(owner, name, 0.5),
    ],
    ids=["parametrised", "pruned"],
)
def test_a_wrapped_dictionary_is_used_trained_and_saved(wrap, trainable, device, tmp_path):
    model = shrunk("fusion", trainable=trainable, **QUICK).to(device)
    wrap(model.dictionaries, "speech")
    speech = model(*clip(device))
    assert snr_db(rebuilt(model)(*clip(device)), speech.detach()) > 80
    if trainable:
        speech.square().sum().backward()
        assert all(weight.grad.any() for weight in model.parameters())
    model.save(tmp_path / "mine.safetensors")
    saved = WindFuse.from_pretrained(tmp_path).dictionaries.speech
    assert torch.equal(saved, model.dictionaries.speech.cpu())


@pytest.mark.slow
def test_a_parametrised_network_streams_and_saves_its_weights_in_effect(tmp_path):
    model = WindFuse.from_pretrained()
    parametrizations.weight_norm(model.learned.network.expand)
    parametrize.register_parametrization(model.learned.network.recurrence, "bias_hh_l0", Halved())
    model.requires_grad_(False).save(tmp_path / "mine.safetensors")
    saved = WindFuse.from_pretrained(tmp_path)
    torch.testing.assert_close(saved(*clip()), model(*clip()))
    live = [stream_through(each.stream(), clip(), 256) for each in (saved, model)]
    assert snr_db(*live) > 70


@pytest.mark.parametrize("method", ["contact", "mvdr"])
def test_with_no_contact_channel_the_given_dictionaries_still_serve(method, device, tmp_path):
    shrunk("fusion", 24, steps=2, rtf_updates=1).save(tmp_path / "mine.safetensors")
    model, acoustic = (
        WindFuse.from_pretrained(tmp_path, each).to(device) for each in (method, "acoustic")
    )
    with pytest.warns(WindFuseWarning, match="no contact channel"):
        torch.testing.assert_close(model(clip(device)[0]), acoustic(clip(device)[0]))
    assert "dictionaries.wind" not in model.state_dict()


@pytest.fixture(scope="module")
def called():
    model = shrunk("contact", **QUICK)
    model(*clip())
    return model


@given(name=st.sampled_from(["speech", "contact_noise"]), top=st.integers(1, 257))
def test_a_write_through_data_takes_effect_in_any_band(called, name, top):
    pairs = getattr(called.dictionaries, name)
    pairs.data.normal_(std=0.05)[top:] = 0
    rows = torch.randn(1, 3, 2, 24)
    atoms = called.dictionaries.prepared(name, pairs, torch.float32)
    found = torch.complex(*atoms.reconstruct(rows)[0].unbind(1))
    expected = torch.complex(*rows[0].unbind(1)) @ torch.view_as_complex(pairs).T
    torch.testing.assert_close(found, expected)
    assert called.dictionaries.prepared(name, pairs, torch.float32) is atoms


@pytest.mark.slow
def test_averaged_weights_take_effect(device):
    model = shrunk("fusion", **QUICK).to(device)
    before = model(*clip(device))
    for weight in model.parameters():
        weight.data.lerp_(torch.randn_like(weight) / 20, 0.5)
    torch.testing.assert_close(model(*clip(device)), rebuilt(model)(*clip(device)))
    assert snr_db(before, model(*clip(device))) < 20
    torch.testing.assert_close(copy.deepcopy(model)(*clip(device)), model(*clip(device)))


def test_training_keeps_a_dictionarys_bandwidth(device):
    model = shrunk("fusion", trainable=True, **QUICK).to(device)
    model(*clip(device)).square().sum().backward()
    wind = model.dictionaries.wind
    assert not wind[100:].any()
    assert not wind.grad[100:].any()


def test_gradients_pass_after_a_stream(device):
    model, channels = shrunk("fusion", **QUICK).to(device), clip(device).clone().requires_grad_()
    stream_through(model.stream(), clip(device)[:, :600], 600)
    model(*channels).square().sum().backward()
    assert channels.grad.any()
