"""`WindFuse` under torch's defaults, modes and ways of taking derivatives."""

import os
import platform
import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from support import complex_noise, shrunk, snr_db, stream_through, unit_atoms, windy
from windfuse_torch import WindFuse, WindFuseError, WindFuseWarning
from windfuse_torch.functional import istft, learn_dictionary, sparse_code, stft
from windfuse_torch.methods import drivers
from windfuse_torch.simulation import simulate_contact, simulate_contact_noise, simulate_wind

QUICK = {"atoms": 24, "steps": 2, "rtf_updates": 1}
KINDS = ["learned", "wiener", "mvdr"]
CLIP = windy(1)[:, 6000:9000]


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def every_call(model, channels):
    live = stream_through(model.stream(), channels[:, :1024], 256)
    batched = model.enhance_batch([tuple(channels)])[0]
    return model(*channels, 22_050), batched, live, *model.separate(*channels)


@pytest.mark.parametrize("method", KINDS)
def test_a_new_model_takes_the_default_type(method, device):
    expected = shrunk(method, precision="float32", **QUICK)(*CLIP)
    with default_dtype(torch.float64):
        model = shrunk(method, **QUICK).to(device)
        speech = every_call(model, CLIP.to(device, torch.float64))[1]
    assert {each.dtype for each in (speech, *model.parameters(), *model.buffers())} == {
        torch.float64
    }
    assert snr_db(expected, speech.cpu()) > 45


@pytest.mark.slow
@pytest.mark.parametrize("method", KINDS)
def test_a_new_model_takes_the_default_device(method, device):
    place = torch.device("meta") if device.type == "cpu" else device
    with place:
        model = shrunk(method, **QUICK)
        speech = model(torch.randn(2, 600), torch.randn(2, 600))
    assert speech.shape == (2, 600)
    assert {each.device.type for each in (speech, *model.parameters(), *model.buffers())} == {
        place.type
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", KINDS)
def test_the_defaults_do_not_reach_into_a_model_that_exists(method, device):
    model, channels = shrunk(method, **QUICK).to(device), CLIP.to(device)
    with default_dtype(torch.float64), torch.device("meta"):
        found = every_call(model, channels)
    torch.testing.assert_close(found, every_call(model, channels))


@pytest.mark.slow
def test_nor_into_seams_or_the_shipped_stand_ins(monkeypatch):
    monkeypatch.setattr(drivers, "BLOCK_FRAMES", 34)
    monkeypatch.setattr(drivers, "LONGEST_BLOCK", 70)
    model, channels = WindFuse.from_pretrained(method="mvdr"), windy(2)

    def results():
        with pytest.warns(WindFuseWarning):
            return model(*channels), model(CLIP[0])

    with default_dtype(torch.float64), torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, results(), atol=0, rtol=0)


def test_nor_into_the_functions(device):
    waveform = CLIP[0].to(device)

    def results():
        spectrum = stft(waveform)
        dictionary = next(learn_dictionary(spectrum, atoms=20)).dictionary
        return istft(dictionary @ sparse_code(spectrum, dictionary, 0.06, steps=4))

    with default_dtype(torch.float64), torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, results())


@pytest.mark.parametrize("seed", range(6))
def test_a_seed_gives_the_same_simulation_under_any_defaults(seed):
    def results():
        sensor = simulate_contact(CLIP[0], seed)
        return simulate_wind(3000, seed), simulate_contact_noise(3000, seed), sensor

    with default_dtype(torch.float64), torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, results(), atol=1e-3, rtol=0, check_dtype=False)


def with_duals(function, point, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(point, direction))).tangent


def with_func(function, point, direction):
    return torch.func.jvp(function, (point,), (direction,))[1]


@pytest.mark.parametrize("derive", [with_duals, with_func])
@pytest.mark.parametrize("moved", ["signal", "dictionary"])
def test_forward_mode_agrees_with_finite_differences(derive, moved, device):
    inputs = {
        "signal": complex_noise(8, 3).to(device),
        "dictionary": unit_atoms(8, 20, 1).to(device),
    }
    point = inputs[moved]
    direction = torch.randn_like(point)

    def code(value):
        return sparse_code(**inputs | {moved: value}, lam=0.3, steps=6, precision="bfloat16")

    ahead, behind = (code(point.cdouble() + step * direction.cdouble()) for step in (1e-7, -1e-7))
    assert snr_db((ahead - behind) / 2e-7, derive(code, point, direction)) > 60


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fusion", "learned"])
def test_forward_mode_agrees_with_backward_mode(method, device):
    model, channels = shrunk(method, **QUICK).to(device), CLIP.to(device)
    weights = model(*channels)  # This call also leaves prepared atoms behind.
    direction = torch.randn_like(channels) * channels.std()

    def total(both):
        return (model(*both) * weights).sum()

    if method == "learned" and device.type == "cuda":  # torch's GRU has none there, and says so.
        with pytest.raises(NotImplementedError, match="forward AD"):
            with_duals(total, channels, direction)
        return
    slope = with_duals(total, channels, direction)
    expected = (torch.func.grad(total)(channels) * direction).sum()
    assert float(slope) == pytest.approx(float(expected), rel=0.01)


class GruModes(TorchFunctionMode):
    """Records the flag by which cuDNN decides whether to keep what a backward pass needs."""

    def __init__(self):
        super().__init__()
        self.training = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.gru:
            self.training.append(args[6])
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("learner", ["input", "weights", "nothing"])
def test_gradients_pass_through_a_model_in_eval_mode(learner, device):
    model = WindFuse.from_pretrained(trainable=learner == "weights").to(device).eval()
    channels = CLIP.to(device, copy=True).requires_grad_(learner == "input")
    with GruModes() as modes:
        speech = model(*channels)
    assert modes.training == [learner != "nothing"] * 6
    assert not any(layer.training for layer in model.modules())
    for leaf in {"input": [channels], "weights": [next(model.parameters())]}.get(learner, []):
        assert torch.autograd.grad(speech.square().sum(), leaf)[0].any()


class HostTraffic(TorchDispatchMode):
    """Records the operators that take an array from the host, or wait for a result."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        copies = any(isinstance(each, torch.Tensor) and each.is_cpu and each.ndim for each in args)
        if copies or any(word in str(operator) for word in ("cholesky_inverse", "scalar_dense")):
            self.seen.append(operator)
        return operator(*args, **kwargs or {})


def test_a_running_wiener_stream_neither_copies_from_the_host_nor_waits(device):
    place = "meta" if device.type == "cpu" else device
    stream = shrunk("wiener", **QUICK | {"steps": 1}).to(place).stream()
    chunk = CLIP[:, :256].to(place)
    with HostTraffic() as first:
        stream.process(*chunk)
    with HostTraffic() as later:
        stream.process(*chunk)
    assert first.seen
    assert not later.seen


@pytest.mark.filterwarnings("ignore:.*(deprecated|quantiz)")
def test_a_dynamically_quantised_model_streams(tmp_path):
    plain = WindFuse.from_pretrained()
    model = torch.ao.quantization.quantize_dynamic(plain, {torch.nn.GRU, torch.nn.Linear})
    expected, found = (stream_through(each.stream(), CLIP, 256) for each in (plain, model))
    assert 15 < snr_db(expected, found) < 100
    with pytest.raises(WindFuseError, match="quantised"):
        model.save(tmp_path / "mine.safetensors")
    assert not list(tmp_path.iterdir())


HOST_STATE = """
import ctypes, os, random, sys, warnings, numpy, torch

def mapped_on_its_own(size):
    # glibc marks such a block in the word before it. Freeing this one would raise the threshold.
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    return bool(ctypes.c_size_t.from_address(libc.malloc(size) - 8).value & 2)

def state():
    flags = torch.get_num_threads(), torch.is_grad_enabled(), torch.backends.mkldnn.enabled
    seeds = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return flags, seeds, dict(os.environ), list(warnings.filters), mapped_on_its_own(30 << 20)

from windfuse_torch import WindFuse
channels = torch.randn(2, 2000)
before = state()
WindFuse.from_pretrained()(*channels)
WindFuse.from_pretrained(method="wiener", steps=1, rtf_updates=1)(*channels)
assert before[-1] and state() == before

from windfuse_torch.cli.memory import reuse_freed_memory
reuse_freed_memory()
assert not mapped_on_its_own(30 << 20)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="reads glibc's marks")
def test_a_call_changes_nothing_in_its_process():
    plain = {key: value for key, value in os.environ.items() if "MALLOC" not in key + value.upper()}
    subprocess.run([sys.executable, "-c", HOST_STATE], env=plain, check=True)
