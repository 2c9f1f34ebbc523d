"""Each item of a padded batch comes out as it would alone."""

import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, shrunk, snr_db, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.methods import METHODS


def padded(lengths, channels=2):
    """Return (channels, items, time), with NaN after each item's end."""
    sources = torch.cat([windy(16), windy(16, snr=5)[:1].roll(2)])[:channels]
    batch = torch.full((channels, len(lengths), max(lengths) + 100), torch.nan)
    for index, length in enumerate(lengths):
        batch[:, index, :length] = sources[:, 3000 * (index + 1) :][:, :length]
    return batch


def assert_as_alone(enhance, batch, lengths, decibels=60):
    speech = enhance(batch, lengths=torch.tensor(lengths))
    assert speech.shape == batch.shape[1:]
    for index, length in enumerate(lengths):
        assert not speech[index, length:].any()
        alone = enhance(batch[:, index, :length], lengths=None)
        assert (
            torch.equal(alone, speech[index, :length])
            or snr_db(alone, speech[index, :length]) > decibels
        )


@pytest.mark.parametrize("kind", ["pair", "no contact", "others"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_every_method(method, kind, device):
    model = shrunk(method, 24, rtf_updates=2, precision="float32").to(device)

    def enhance(channels, lengths):
        contact = None if kind == "no contact" else channels[1]
        others = channels[2].unsqueeze(-2) if kind == "others" else None
        with warnings.catch_warnings(action="ignore", category=WindFuseWarning):
            return model(channels[0], contact, others=others, lengths=lengths)

    lengths = [12_000, 4001, 0]
    assert_as_alone(enhance, padded(lengths, 3).to(device), lengths)


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ("tuned", {"precision": "float32"}),
        ("small", {"keep": "wearer", "max_attenuation": 12}),
        (None, {"method": "mvdr", "frame": 160}),
    ],
)
@given(
    lengths=st.lists(st.integers(600, 6000), min_size=2, max_size=3),
    rate=st.sampled_from([8000, 16_000, 44_100]),
)
@pytest.mark.slow
def test_any_lengths_at_any_rate(path, options, lengths, rate):
    model = WindFuse.from_pretrained(path, **options)
    assert_as_alone(
        lambda each, lengths: model(*each, rate, lengths=lengths), padded(lengths), lengths, 50
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista", "paper", "split"])
def test_every_solver(solver):
    model = shrunk("fusion", 24, solver=solver, steps=5, rtf_updates=2, precision="float32")
    lengths = [9000, 3000]
    assert_as_alone(lambda each, lengths: model(*each, lengths=lengths), padded(lengths), lengths)


def test_an_item_of_several_blocks_beside_a_short_one():
    model, lengths = WindFuse.from_pretrained(method="mvdr"), [15 * RATE, RATE]
    assert_as_alone(lambda each, lengths: model(*each, lengths=lengths), padded(lengths), lengths)


@pytest.mark.parametrize("method", METHODS)
def test_gradients_are_those_of_each_item_and_zero_in_the_padding(method):
    model = shrunk(method, 16, steps=2, rtf_updates=1, trainable=bool(METHODS[method].parts))
    batch = padded([5000, 3000]).requires_grad_()
    leaves = [batch, *model.parameters()]
    together = torch.autograd.grad(model(*batch, lengths=[5000, 3000]).square().sum(), leaves)
    alone = model(*batch[:, 0, :5000]).square().sum() + model(*batch[:, 1, :3000]).square().sum()
    expected = torch.autograd.grad(alone, leaves)
    assert not together[0][:, 1, 3000:].any()
    assert snr_db(expected[0], together[0]) > 40
    flat = [
        torch.cat([each.flatten() for each in (*grads[1:], torch.ones(1))])
        for grads in (expected, together)
    ]
    assert torch.equal(*flat) or snr_db(*flat) > 40


def test_lengths_have_the_batch_shape():
    model = WindFuse.from_pretrained(method="mvdr")
    batch = padded([900, 800, 700, 600])
    flat = model(*batch, lengths=[900, 800, 700, 600])
    nested = model(*batch.unflatten(1, (2, 2)), lengths=[[900, 800], [700, 600]])
    assert torch.equal(nested.flatten(0, 1), flat)
    torch.testing.assert_close(model(*batch[:, 1], lengths=torch.tensor(800)), flat[1])


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([900], r"batch shape \(2,\), got \(1,\)"),
        ([900, 1001], "from 0 to 1000 samples, got 1001"),
        ([900, -1], "got -1"),
        (torch.tensor([1.0, 0.5]), "whole numbers of samples, got torch.float32"),
        ("900", "'900'"),
        ([900, 801], "acoustic has 1 NaN"),
    ],
)
def test_bad_lengths_are_refused(lengths, message):
    with pytest.raises(WindFuseError, match=message):
        WindFuse.from_pretrained(method="mvdr")(*padded([900, 800]), lengths=lengths)
