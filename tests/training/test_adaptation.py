import importlib.util
import sys
from dataclasses import asdict, replace

import pytest
import torch

from corpora import COLUMNS, write_shard
from runs import interrupt_after
from support import calm, untrained_network, windy, write
from windfuse_torch import WindFuseError, WindFuseWarning
from windfuse_torch.cli import adapt as command
from windfuse_torch.nn import loss as loss_module
from windfuse_torch.nn.loss import LossWeights
from windfuse_torch.storage import Parts, load_network, read_tensors, save_parts
from windfuse_torch.training.network import adaptation
from windfuse_torch.training.network.adaptation import own_loss, split_pairs

pytestmark = pytest.mark.slow
OWN = LossWeights(2, 3, 4, 0.5, colour=0.6, recogniser=7, pauses=0.8, residual=0.01)
FALLBACK = LossWeights(1, 1, 1, 1, colour=1)


@pytest.fixture(autouse=True)
def _without_the_extra(monkeypatch):
    """Adaptation would download the recogniser."""
    monkeypatch.setitem(sys.modules, "jiwer", None)


@pytest.fixture
def tiny(tmp_path):
    """Return the flags for a model that adapts quickly."""
    save_parts(
        tmp_path / "tiny.safetensors",
        Parts(network=untrained_network(2, 2, 1)),
        {"loss": asdict(OWN), "sudden_share": 0.5},
    )
    return "--model=tiny.safetensors", "--steps=2"


@pytest.fixture
def scenes_of(cli, monkeypatch):
    """Return the clips that a command would train on, and its warnings."""

    def run(*arguments):
        makers = []

        def stop(network, scenes, *_):
            makers.append(scenes.maker)
            raise KeyboardInterrupt

        monkeypatch.setattr(command, "adapt", stop)
        result = cli("adapt", *arguments)
        assert result.status == 130, result.err
        return makers[0], result.err.removesuffix("windfuse: interrupted\n")

    return run


def test_it_holds_out_speech_that_it_never_trains_on():
    pair = calm(60) + 1e-4 * torch.randn(2, 960_000)
    training, held_out = split_pairs([pair])
    assert (len(training), len(held_out)) == (8, 2)
    assert not any(torch.equal(one, other) for one in training for other in held_out)


def test_it_reports_and_writes_a_model_with_its_own_loss(cli, tiny, tmp_path):
    source = write(tmp_path / "calm.wav", calm(17))
    wind = write(tmp_path / "wind.wav", windy(1) - calm(1))
    result = cli("adapt", source, "--wind", wind, *tiny, "-o", "mine.safetensors")
    assert "6 s held out" in result.out
    assert "SI-SDR" in result.out
    (mine, header), (start, _) = (
        read_tensors(tmp_path / f"{n}.safetensors") for n in ("mine", "tiny")
    )
    assert 0 < max((mine[key] - start[key]).abs().max() for key in start) < 0.02
    assert header["training"]["loss"] == asdict(replace(OWN, recogniser=0))
    assert header["training"]["sudden_share"] == 0.5
    assert not list(tmp_path.glob("*.checkpoint"))
    cli("adapt", write(source, calm(4))).assert_refused("15 s of speech or more")


def test_it_resumes_as_if_it_had_not_stopped(cli, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(adaptation, "_CHECKPOINT_EVERY", 1)
    monkeypatch.setattr(adaptation, "validate", lambda *_, **__: {"pesq": 1.0, "stoi": 1.0})
    arguments = "adapt", write(tmp_path / "calm.wav", calm(17)), *tiny
    assert cli(*arguments, "-o", "whole").status == 0
    interrupt_after(monkeypatch, 1)
    assert cli(*arguments, "-o", "cut").status == 130
    cli(*arguments, "--steps=3", "-o", "cut").assert_refused("steps=2, not 3", "--overwrite")
    saves = interrupt_after(monkeypatch, 0)
    assert cli(*arguments, "-o", "cut").status == 0
    assert len(saves) == 1
    torch.testing.assert_close(*(read_tensors(tmp_path / each)[0] for each in ("cut", "whole")))
    interrupt_after(monkeypatch, 1)
    assert cli(*arguments, "-o", "anew").status == 130
    assert cli(*arguments, "--steps=1", "-o", "anew", "--overwrite").status == 0


@pytest.mark.parametrize("keeps", [("voices",), ("voices", "wearer"), ("background",)])
def test_a_network_keeps_what_it_kept(keeps, cli, tmp_path):
    network = untrained_network(2, 2, 1)
    network.network.keeps = keeps
    save_parts(tmp_path / "tiny.safetensors", Parts(network=network))
    source = write(tmp_path / "calm.wav", calm(17))
    assert cli("adapt", source, "--model=tiny.safetensors", "--steps=1").status == 0
    assert load_network("my_device.safetensors").network.keeps == keeps


@pytest.mark.parametrize("layout", ["channels", "swapped", "folders", "parquet"])
def test_the_sensors_channel_is_used_in_every_layout(layout, scenes_of, tmp_path):
    sounds = {"data": calm(17), "wind": windy(1) - calm(1), "noise": windy(2) - calm(2)}
    flags = {
        "swapped": ["--acoustic-channel=1", "--contact-channel=0"],
        "folders": ["--contact=data_1", "--wind-contact=wind_1", "--noise-contact=noise_1"],
        "parquet": [f"--columns={','.join(COLUMNS)}"],
    }.get(layout, [])
    for name, sound in sounds.items():
        if layout == "parquet":
            write_shard(tmp_path / name / "a.parquet", [sound])
            continue
        stored = {"swapped": sound.flip(0), "folders": sound[:1]}.get(layout, sound)
        write(tmp_path / name / "a.wav", stored, subtype="FLOAT")
        write(tmp_path / f"{name}_1" / "a.wav", sound[1:], subtype="FLOAT")
    maker, warnings = scenes_of("data", "--wind=wind", "--noise=noise", *flags)
    assert not warnings
    first_piece = maker.pairs[0]
    for name, clip in (("data", first_piece), ("wind", maker.wind[0]), ("noise", maker.noise[0])):
        torch.testing.assert_close(clip, sounds[name][:, : clip.shape[-1]], atol=2e-3, rtol=0)


@pytest.mark.parametrize("flags", [[], ["--model=small"], ["--model=background"]])
def test_a_shipped_network_goes_on_meeting_gusts(flags, scenes_of, tmp_path):
    maker, _ = scenes_of(write(tmp_path / "calm.wav", calm(17)), *flags)
    assert maker.sudden_share >= 0.25


def test_flags_that_do_nothing_are_named_or_refused(cli, scenes_of, tmp_path):
    source = write(tmp_path / "calm.wav", calm(17))
    _, warnings = scenes_of(source, "--columns=a,b", "--noise-channels=0")
    assert "--columns has no effect" in warnings
    assert "--noise-channels has no effect" in warnings
    cli("adapt", source, "--wind-contact", source).assert_refused("needs --wind")
    cli("adapt", source, "--noise-channels=0,0").assert_refused("--noise-channels")
    cli("adapt", "calm.wav", "--contact=calm.wav", "-o", source).assert_refused("is an input")


def test_the_recogniser_needs_the_extra_and_a_download(monkeypatch):
    record = {"loss": asdict(OWN)}
    monkeypatch.setattr(loss_module, "Recogniser", torch.nn.Identity)
    assert own_loss(record, FALLBACK).weights == replace(OWN, recogniser=0)
    monkeypatch.setattr(importlib.util, "find_spec", lambda *_: object())
    assert own_loss(record, FALLBACK).weights == OWN

    def offline():
        raise WindFuseError("no connection")

    monkeypatch.setattr(loss_module, "Recogniser", offline)
    with pytest.warns(WindFuseWarning, match="without the recogniser: no connection"):
        assert own_loss(record, FALLBACK).weights == replace(OWN, recogniser=0)


@pytest.mark.parametrize("record", [{}, {"loss": {"snr": 1}}, {"loss": None}])
def test_a_model_with_no_such_loss_gets_the_default(record):
    assert own_loss(record, FALLBACK).weights == FALLBACK
