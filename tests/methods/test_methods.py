import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from support import FAKE_GPU, RATE, calm, pesq, read, shrunk, snr_db, stream_through, windy, write
from windfuse_torch import WindFuse
from windfuse_torch.dsp.spectral import HOP
from windfuse_torch.methods import METHODS, drivers
from windfuse_torch.methods.mvdr import Mvdr
from windfuse_torch.methods.protocol import Context
from windfuse_torch.nn import DictionaryFusion
from windfuse_torch.storage import LEVELS


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["admm", "fista", "paper", "split"])
@pytest.mark.parametrize("method", ["wiener", "contact", "mvdr"])
def test_dictionary_methods_stay_on_a_fake_gpu_with_no_sync(method, solver):
    with FakeTensorMode():
        matrix = torch.empty(257, 16, dtype=torch.complex64, device=FAKE_GPU)
        settings = {"solver": solver, "steps": 2, "rtf_updates": 1, "precision": "bfloat16"}
        layer = DictionaryFusion(matrix, matrix, matrix, **settings)
        spectra = torch.empty(2, 2, 257, 9, dtype=torch.complex64, device=FAKE_GPU)
        result = METHODS[method](Context(None, layer, LEVELS)).separate(spectra)
        assert result.speech.device.type == FAKE_GPU
        with pytest.raises(RuntimeError):  # The mode does notice a host sync.
            bool(result.speech.abs().sum() > 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "wiener"])
def test_calm_speech_is_left_alone(method):
    assert pesq(calm()[0], WindFuse.from_pretrained(method=method)(*calm())) > 4.2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "wiener"])
def test_a_dead_sensor_is_dropped(method):
    speech = WindFuse.from_pretrained(method=method)(windy()[0], 1e-4 * torch.randn(4 * RATE))
    assert snr_db(calm()[0], speech) > 1
    assert pesq(calm()[0], speech) > pesq(calm()[0], windy()[0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fusion", "wiener", "mvdr"])
def test_blocks_leave_no_seam(method, monkeypatch):
    model, noisy = shrunk(method), windy(12)
    whole = model(*noisy) - calm(12)[0]
    monkeypatch.setattr(drivers, "BLOCK_FRAMES", 150)
    monkeypatch.setattr(drivers, "LONGEST_BLOCK", 250)
    blocked = model(*noisy) - calm(12)[0]
    frame = torch.arange(len(whole)) // HOP
    edges = (frame > 100) & (frame < 700) & ((frame + 2) % 150 < drivers.OVERLAP_FRAMES + 4)
    # Errors vary with the speech, so each part is set against the same part done in one piece.
    at_edges, elsewhere = (blocked[part].std() / whole[part].std() for part in (edges, ~edges))
    assert not torch.equal(blocked, whole)
    assert at_edges < 1.1 * elsewhere


def test_the_rtf_follows_slow_change():
    speech = calm(24)[0]
    contact = speech * torch.linspace(1, 4, len(speech)) + 1e-4 * torch.randn_like(speech)
    restored = WindFuse.from_pretrained(method="color")(speech, contact)
    ratios = [
        restored[part].std() / speech[part].std() for part in torch.arange(len(speech)).chunk(2)
    ]
    assert ratios[1] / ratios[0] < 1.45  # With one RTF it is 1.86.


def test_a_new_method_needs_only_its_class_and_its_row(cli, tmp_path, monkeypatch):
    class Half(Mvdr):
        summary = "half of the acoustic channel"

        def weights(self, rtf, noise):
            return torch.stack([0 * rtf + 0.5, 0 * rtf], dim=-1)

    monkeypatch.setitem(METHODS, "half", Half)
    model, channels = WindFuse.from_pretrained(method="half"), calm(1)
    source = write(tmp_path / "a.wav", channels, subtype="FLOAT")
    assert cli("enhance", source, "--method", "half", "-o", "b.wav").status == 0
    streamed = stream_through(model.stream(), channels, 1000)
    for speech in (model(*channels), model.separate(*channels).speech, streamed, read("b.wav")):
        assert snr_db(channels[0] / 2, speech) > 25
