"""The layers that look ahead in files."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from support import RATE, snr_db, stream_through, untrained_network, windy
from windfuse_torch import WindFuse
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.methods import learned
from windfuse_torch.storage import Parts


def model_of(network, **options):
    return WindFuse(Parts(network=network), "learned", **options)


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return model_of(untrained_network(4, 8, 1, backward=6))


def causal_part(model):
    causal = LearnedFilter(4, 8, 1).requires_grad_(False)
    causal.load_state_dict(model.learned.state_dict(), strict=False)
    return model_of(causal)


@pytest.mark.slow
def test_files_use_them_and_live_streams_do_not(model):
    channels, causal = windy(1.0), causal_part(model)
    assert snr_db(causal(*channels), model(*channels)) < 40
    live = (stream_through(each.stream(), channels, 4000) for each in (model, causal))
    assert torch.equal(*live)


def test_causal_weights_load_and_sound_as_they_did(model):
    causal, grown = causal_part(model), model_of(untrained_network(4, 8, 1, backward=6))
    grown.load_state_dict(causal.state_dict())
    assert snr_db(causal(*windy(1.0)), grown(*windy(1.0))) > 100


@pytest.mark.slow
@settings(max_examples=6)
@given(st.lists(st.integers(1, 2 * RATE), min_size=2, max_size=3))
def test_a_clip_does_not_hear_the_padding_of_its_batch(model, lengths):
    pairs = [tuple(windy()[:, RATE : RATE + length]) for length in lengths]
    for pair, speech in zip(pairs, model.enhance_batch(pairs), strict=True):
        assert snr_db(model(*pair), speech) > 70


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["voices", "wearer"])
def test_blocks_do_not_depend_on_the_chunks_and_keep_the_stated_latency(model, keep):
    model, channels = model_of(model.learned, keep=keep), windy(25.0)
    stream, parts, given = model.stream(live=False), [], 0
    for chunk in channels.split(3001, dim=-1):
        parts.append(stream.process(*chunk))
        given += chunk.shape[-1]
        assert given - sum(map(len, parts)) <= stream.latency * RATE
    assert snr_db(model(*channels), torch.cat([*parts, stream.flush()])) > 80


@pytest.mark.slow
def test_no_seam_shows_in_the_default(monkeypatch):
    model, channels = WindFuse.from_pretrained(), windy(16.0)
    in_blocks, seam = model(*channels), learned.BLOCK_FRAMES * 256
    monkeypatch.setattr(learned, "LONGEST_BLOCK", 10_000)
    around = slice(seam - RATE // 4, seam + RATE // 4)
    assert snr_db(model(*channels)[around], in_blocks[around]) > 35
