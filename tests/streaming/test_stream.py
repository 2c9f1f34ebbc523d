import gc
import shutil
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import RATE, calm, shrunk, snr_db, stream_through, windy
from windfuse_torch import WindFuse, WindFuseError
from windfuse_torch.dsp.spectral import HOP
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.methods import METHODS
from windfuse_torch.native import stepping


@pytest.fixture(scope="module")
def learned():
    return WindFuse.from_pretrained()


@pytest.mark.slow
@given(
    st.sampled_from([8000, 16_000, 44_100, 48_000]),
    st.lists(st.integers(0, 300) | st.integers(0, 9000), min_size=1, max_size=7),
)
def test_learned_gives_the_same_samples_however_cut(learned, rate, sizes):
    channels = windy()[:, : sum(sizes)]
    whole = stream_through(learned.stream(rate), channels, [sum(sizes)])
    assert whole.shape == (sum(sizes),)
    cut = stream_through(learned.stream(rate), channels, sizes)
    torch.testing.assert_close(cut, whole, atol=2e-5, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_streams_within_its_latency(method, device):
    stream, channels = shrunk(method).to(device).stream(), windy(1).to(device)
    whole, parts, behind = stream_through(stream, channels, RATE), [], []
    for index, chunk in enumerate(channels.split(85, dim=-1)):
        parts.append(stream.process(*chunk))
        behind.append(min(85 * (index + 1), RATE) - sum(map(len, parts)))
    assert stream.latency * RATE - 85 <= max(behind) <= stream.latency * RATE <= 0.048 * RATE
    assert snr_db(whole, torch.cat([*parts, stream.flush()])) > 55


def test_the_reported_latency_holds_at_other_rates(learned):
    stream, fed, received = learned.stream(44_100), 0, 0
    for chunk in windy()[:, :9000].split(37, dim=-1):
        fed, received = fed + chunk.shape[1], received + len(stream.process(*chunk))
        assert fed - received <= stream.latency * 44_100
    assert stream.latency < 0.053


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["compiled", "torch"])
def test_frame_by_frame_matches_one_block_in_each_runtime(learned, runtime, monkeypatch):
    if runtime == "compiled" and not (sys.platform == "linux" and shutil.which("cc")):
        pytest.skip("no C compiler")
    if runtime != "compiled":
        monkeypatch.setattr(stepping, "may_compile", lambda: False)
    channels = torch.cat([windy(2), torch.zeros(2, 3000), 30 * windy(1)], dim=-1)
    stream = learned.stream()
    stream.process(*channels[:, :HOP])
    assert (stream._processor.step.flat is None) == (runtime == "torch")
    stream.reset()
    one = stream_through(stream, channels, HOP)
    assert snr_db(stream_through(learned.stream(), channels, channels.shape[1]), one) > 80


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "fusion"])
def test_a_stream_that_is_not_live_is_forward(method):
    model = shrunk(method, precision="float32")
    assert snr_db(model(*windy(16)), stream_through(model.stream(live=False), windy(16), 7001)) > 60


@pytest.mark.slow
def test_streams_are_independent_and_reset(learned):
    expected = stream_through(learned.stream(), windy(1), HOP)
    first, second, parts = learned.stream(), learned.stream(), []
    first.process(torch.randn(5000), torch.randn(5000))
    first.reset()
    for chunk in windy(1).split(HOP, dim=-1):
        parts.append(first.process(*chunk))
        second.process(*torch.randn_like(chunk))
    assert torch.equal(torch.cat([*parts, first.flush()]), expected)


def test_the_caller_may_reuse_its_buffers(learned):
    stream, buffer, parts = learned.stream(), torch.empty(2, 100), []
    for chunk in windy(1).split(100, dim=-1):
        parts.append(stream.process(*buffer.copy_(chunk)).mul_(1))
    assert torch.equal(torch.cat([*parts, stream.flush()]), stream_through(stream, windy(1), 100))


def test_a_change_of_batch_shape_is_refused(learned):
    stream = learned.stream()
    stream.process(torch.zeros(2, 99), torch.zeros(2, 99))
    with pytest.raises(WindFuseError, match=r"\(2,\), got a chunk of shape \(99,\)"):
        stream.process(torch.zeros(99), torch.zeros(99))


def _before(change):
    """Return what the stream hears for 3 s, before its input turns ordinary."""
    past = windy(7)[:, : 3 * RATE].clone()
    if change == "response":
        past[1] = -add_wind(calm(7, sensor=3), None, 0, [1])[1, : 3 * RATE]
    elif change == "dropout":
        past[1, RATE:] = 1e-5 * torch.randn(2 * RATE)
    elif change == "nan":
        past[:, -4000:] = torch.tensor([[torch.nan], [torch.inf]])
    else:
        past *= torch.tensor(change)[:, None]
    return past


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "wiener"])
def test_recovers_within_two_seconds(method):
    up, down = 31.6, 1 / 31.6
    changes = [(1.0, 1.0), "response", "dropout", "nan", (up, up), (down, down), (1.0, down)]
    changes.append((1.0, up))
    batch = [torch.cat([_before(each), windy(7)[:, 3 * RATE :]], dim=-1) for each in changes]
    speech = stream_through(shrunk(method, 250).stream(), torch.stack(batch, dim=1), RATE)
    assert speech.isfinite().all()
    steady, *others = (snr_db(calm(7)[0, 5 * RATE :], each[5 * RATE :]) for each in speech)
    assert steady > 3
    assert min(others[:-1]) > steady - 1.5, others
    # A sensor that alone turns 30 dB quieter looks like a pause, and is followed more slowly.
    assert others[-1] > steady - 3


def _held_bytes(root):
    seen, total, stack = set(), 0, [root]
    while stack:
        if id(item := stack.pop()) not in seen and not isinstance(item, type | torch.nn.Module):
            seen.add(id(item))
            if isinstance(item, torch.Tensor):
                total += 0 if item.is_mkldnn else item.untyped_storage().nbytes()
            elif not callable(item) or not hasattr(item, "__name__"):
                stack += gc.get_referents(item)
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "method", "minutes"),
    [("small", "learned", 60), (None, "learned", 6), (None, "mvdr", 2), ("tuned", "wiener", 2)],
)
def test_a_long_run_neither_drifts_nor_grows(path, method, minutes):
    stream, results = WindFuse.from_pretrained(path, method).stream(), []
    talk, silence = windy(12.288), torch.zeros(2, 12 * RATE + 4608)
    turns = round(minutes * 60 / 12.288)
    for turn in range(turns + 1):
        # The middle of the run is one long silence.
        quiet = turns * 0.3 < turn < turns * 0.75
        speech = stream.process(*(silence if quiet else talk))
        assert speech.isfinite().all()
        if turn in (2, turns):
            results.append((speech, _held_bytes(stream)))
    (early, held_early), (late, held_late) = results
    assert snr_db(early, late) > 40
    assert 0 < held_late == held_early
