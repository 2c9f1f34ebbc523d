import pytest

from support import RATE, calm, pesq, stream_through, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.dsp.spectral import HOP
from windfuse_torch.learned.step import trace_network
from windfuse_torch.native.graph import PRODUCTS
from windfuse_torch.storage import load_network


def test_it_fits_its_budget():
    model, products = WindFuse.from_pretrained("small"), 0
    for op, inputs, output, _ in trace_network(model.learned).nodes:
        products += output.size * (inputs[0].shape[-1] if op in PRODUCTS else op in ("mul", "div"))
    assert 40e6 < products * RATE / HOP <= 60e6
    assert sum(weight.numel() for weight in model.parameters()) <= 100_000
    assert model.stream().latency == 0.032


@pytest.mark.slow
def test_it_keeps_most_of_the_defaults_gain():
    models = WindFuse.from_pretrained("small"), WindFuse.from_pretrained()
    small, full = (pesq(calm()[0], stream_through(each.stream(), windy(), RATE)) for each in models)
    noisy = pesq(calm()[0], windy()[0])
    assert small - noisy > 0.75 * (full - noisy) > 0.5


@pytest.mark.slow
def test_it_adapts_and_stays_small(cli, tmp_path):
    source = write(tmp_path / "calm.wav", calm(16.0))
    assert cli("adapt", source, "--model", "small", "--steps", 1, "-o", "a.safetensors").status == 0
    adapted, shipped = load_network("a.safetensors"), load_network("small")
    assert adapted.size == shipped.size
    assert 0 < (adapted.network.position - shipped.network.position).abs().max() < 0.01
