import copy
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from support import FAKE_GPU, RATE, ROOT, WIND_ONLY, calm, shrunk, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.methods import METHODS


@pytest.fixture(scope="module", params=list(METHODS))
def model(request):
    return shrunk(request.param, precision="float32")


@pytest.fixture(scope="module")
def learned():
    return WindFuse.from_pretrained()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "gain"), [("learned", 9), ("wiener", 4), ("fusion", 4), ("acoustic", 2), ("mvdr", 2)]
)
def test_removes_wind_at_the_inputs_level_and_timing(method, gain, device):
    speech = WindFuse.from_pretrained(method=method).to(device)(*windy().to(device))
    assert snr_db(calm()[0], speech.cpu()) > gain


@pytest.mark.slow
@pytest.mark.parametrize("gains", [(1e-3, 1.0), (1.0, -1e-3), (3e4, 20.0)])
def test_neither_channels_gain_matters(model, gains):
    acoustic, contact = windy(2)
    scaled = model(gains[0] * acoustic, gains[1] * contact) / gains[0]
    assert snr_db(model(acoustic, contact), scaled) > 45


@pytest.mark.slow
def test_silence_gives_silence(model):
    silence = torch.zeros(4000)
    assert not model(silence, silence).any()
    assert model(silence, windy()[1, :4000]).abs().max() < 1e-9
    assert model(windy()[0, :4000], silence).isfinite().all()


@pytest.mark.slow
def test_a_batch_equals_its_items(model, device):
    batch = windy().unflatten(1, (2, 2, -1)).to(device)
    moved = copy.deepcopy(model).to(device)
    assert snr_db(moved(*batch[:, 1, 0]), moved(*batch)[1, 0]) > 60


@pytest.mark.slow
def test_unequal_lengths_batch_with_no_change(model):
    pairs = [tuple(windy()[:, start:stop]) for start, stop in ((0, 30_001), (9000, 20_000), (0, 0))]
    results = model.enhance_batch(pairs, 22_050)
    assert results[2].shape == (0,)
    for pair, result in zip(pairs[:2], results, strict=False):
        assert snr_db(model(*pair, 22_050), result) > 60


@pytest.mark.parametrize("length", [0, 1, 100, 513])
def test_input_shorter_than_a_frame_works(model, length):
    speech = model(*windy()[:, 9000 : 9000 + length], 48_000)
    assert speech.shape == (length,)
    assert speech.isfinite().all()


@given(st.integers(1000, 200_000), st.integers(1, 5000))
def test_any_rate_keeps_the_length(learned, rate, length):
    assert learned(torch.randn(length), torch.randn(length), rate).shape == (length,)


@pytest.mark.slow
def test_gradients_reach_the_inputs_and_no_weights(model):
    channels = torch.nn.functional.pad(windy(1), (2000, 0)).requires_grad_()
    model(*channels).square().sum().backward()
    assert channels.grad.isfinite().all()
    assert channels.grad[int(model.method in ("contact", "color"))].any()
    assert all(weight.grad is None for weight in model.parameters())


@pytest.mark.parametrize("method", ["fusion", "wiener", "learned"])
def test_gradients_reach_the_weights_when_asked(method):
    model = shrunk(method, trainable=True)
    model(*windy(1)).square().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in model.parameters())


@pytest.mark.slow
def test_to_and_state_dict_behave(model):
    expected, other = model(*windy(1)), copy.deepcopy(model)
    other(*windy(1))
    for weight in other.parameters():
        weight.copy_(torch.randn_like(weight) / 20)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(*windy(1)), expected)
    precise = other.to(torch.float64)(*windy(1).double())
    assert precise.dtype == torch.float64
    assert snr_db(expected, precise) > 45


@pytest.mark.slow
def test_a_changed_dictionary_takes_effect():
    model = shrunk("fusion")
    before = model(*windy(1))
    model.dictionaries.wind.mul_(0.01)
    assert snr_db(before, model(*windy(1))) < 20


def test_autocast_does_not_reach_in(learned):
    expected = learned(*windy(1))
    with torch.autocast("cpu"):
        assert torch.equal(learned(*windy(1)), expected)


@pytest.mark.slow
def test_no_global_setting_changes():
    def settings():
        backends = torch.backends.mkldnn.enabled, torch.get_float32_matmul_precision()
        return *backends, torch.get_num_threads(), torch.get_rng_state().tolist()

    before = settings()
    for method in ("fusion", "learned"):
        shrunk(method)(*windy(1))
    assert settings() == before


@pytest.mark.slow
def test_the_learned_pipeline_stays_on_a_fake_gpu():
    model = WindFuse.from_pretrained(max_attenuation=20)
    with FakeTensorMode(allow_non_fake_inputs=True):
        for module in model.modules():
            for table in (module._parameters, module._buffers):
                shapes = {key: value.shape for key, value in table.items() if value is not None}
                table.update({k: torch.empty(v, device=FAKE_GPU) for k, v in shapes.items()})
        channels = torch.empty(2, 3, 9000, device=FAKE_GPU)
        speech = stream_through(model.stream(48_000, live=False), channels, 5000)
    assert (speech.device.type, speech.shape) == (FAKE_GPU, (3, 9000))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fusion", "learned"])
def test_separate_gives_the_noises_and_the_rtf(method):
    speech = calm()[0]
    acoustic, contact = windy()[0], -0.1 * speech + 1e-4 * torch.randn_like(speech)
    parts = WindFuse.from_pretrained(method=method).separate(acoustic, contact)
    assert snr_db(acoustic - speech, parts.wind) > 6
    assert parts.contact_noise.std() < 0.5 * contact.std()
    assert parts.rtf[6:60].real.median().item() == pytest.approx(-0.1, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "wiener", "fusion", "contact", "color"])
def test_no_contact_channel_works_with_a_notice(method):
    with pytest.warns(WindFuseWarning, match="no contact channel"):
        speech = WindFuse.from_pretrained(method=method)(windy()[0])
    assert snr_db(calm()[0], speech) > 1


@pytest.mark.parametrize("limit", [0, 6, 12])
def test_attenuation_is_limited(limit):
    wind = (windy() - calm())[0]
    left = WindFuse.from_pretrained(max_attenuation=limit)(wind, 1e-4 * torch.randn_like(wind))
    assert float(20 * (wind.std() / left.std()).log10()) == pytest.approx(limit, abs=1)


def full_band_speech():
    """Return a pair at 48 kHz whose treble is noise over 12 kHz that follows the speech."""
    wide = resample(calm(), RATE, 48_000)
    noise = torch.fft.rfft(torch.randn(wide.shape[1]))
    noise[: len(noise) // 2] = 0
    wide[0] += 0.1 * wide[0] * torch.fft.irfft(noise)
    return wide


@pytest.mark.slow
def test_treble_follows_the_top_band(learned):
    def treble(waveform):
        return torch.fft.rfft(waveform)[4 * 9000 :].abs().square().sum()

    wide = full_band_speech()
    assert treble(learned(*wide, 48_000)) > 0.8 * treble(wide[0])
    gusts = resample(windy(snr=-20) - calm(), RATE, 48_000) + 2e-3 * torch.randn(2, wide.shape[1])
    assert treble(learned(*gusts, 48_000)) < 0.3 * treble(gusts[0])


@pytest.mark.slow
@pytest.mark.parametrize("live", [False, True])
def test_a_whine_in_the_treble_does_not_ride_on_the_words(live):
    model, wide = WindFuse.from_pretrained("small"), full_band_speech()
    whine = 0.002 * (torch.arange(wide.shape[1]).double() * 2 * torch.pi * 11_025 / 48_000).sin()
    wide[0] += whine
    speech = stream_through(model.stream(48_000), wide, 4801) if live else model(*wide, 48_000)
    late = slice(2 * 48_000, None)
    assert (speech[late].double() @ whine[late]).abs() < 0.03 * whine[late].square().sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(900, dtype=torch.int16), None), "torch.int16"),
        ((torch.zeros(900, 2), torch.zeros(900, 2)), r"time last, got shape \(900, 2\)"),
        ((torch.zeros(900), torch.zeros(901)), r"\(900,\) and \(901,\)"),
        ((torch.zeros(900).numpy(), None), "ndarray"),
        ((torch.zeros(900), torch.full((900,), torch.nan)), "contact has 900 NaN"),
        ((torch.zeros(900), torch.zeros(900), 44.1), "44.1"),
        ((torch.zeros(900, device="meta"), None), "meta"),
    ],
)
def test_errors_show_what_was_received(learned, arguments, message):
    with pytest.raises(WindFuseError, match=message):
        learned(*arguments)


def test_the_default_network_is_small(learned):
    assert learned.method == "learned"
    assert sum(weight.numel() for weight in learned.parameters()) < 4e6


@pytest.mark.slow
def test_importing_loads_neither_hydra_nor_the_metrics():
    code = "import sys, windfuse_torch as w; w.WindFuse.from_pretrained(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "windfuse_torch.model" in loaded
    assert not {"hydra", "pesq", "pystoi", "matplotlib", "torchaudio"} & set(loaded)


def test_a_state_dict_brings_its_networks_way_with_the_treble():
    model, old = map(WindFuse.from_pretrained, (ROOT / "tests/release/0.2.0/model", WIND_ONLY))
    model.load_state_dict(old.state_dict())
    assert torch.equal(model(*windy(1), 48_000), old(*windy(1), 48_000))
