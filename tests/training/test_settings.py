"""A key takes effect, or the user is told before the first job that it does not."""

import re

import pytest

from support import calm, write
from windfuse_torch.cli import train


@pytest.fixture
def warned(cli, tmp_path, monkeypatch):
    """Return the keys that a command line is warned of. Its jobs do nothing."""
    write(tmp_path / "a.wav", calm(1))
    for module in (train.single, train.joint, train.job, train.combiner, train.roles):
        monkeypatch.setattr(module, "train", lambda *_: None)

    def run(line):
        result = cli(*line.split())
        assert result.status == 0, result.err
        return " ".join(re.findall(r"warning: (\S+) has no effect, because", result.err))

    return run


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("train wind=a.wav pairs=a.wav download_to=x", "download_to pairs wind"),
        ("train speech=a.wav data=a.wav contact=a.wav", "contact data"),
        ("train solver=fista precision=bfloat16 columns=[a,b]", "columns precision"),
        ("train dict=wind minutes=1 channel=1 exclude=[a*]", "channel exclude minutes"),
        ("train dict=contact_noise data=a.wav leak=a.wav", "leak"),
        ("train dict=contact_noise pauses_only=true", "pauses_only"),
        ("train dict=joint init=tuned atoms=4 start.wind.level=0.1", "atoms start.wind.level"),
        ("train dict=joint pair_share=0.5 +loss.teacher=2", "loss.teacher pair_share"),
        ("train-network init=small network.hidden=8 network.backward=4", "network.hidden"),
        ("train-network loss.teacher=2 validate_every=5", "loss.teacher validate_every"),
        (
            "train-network pairs=a.wav pair_share=0 schedule.echo=2 schedule.steps=9",
            "pairs schedule.echo",
        ),
        ("train-network -m pair_share=0.1,0.2 noise_channels=[0]", "noise_channels pair_share"),
        (
            "train-combiner pairs=a.wav pair_share=0.5 +loss.residual=1",
            "loss.residual pair_share pairs",
        ),
        ("train-roles pair_share=0.5 responses=a.wav exclude=[b*]", "exclude pair_share"),
    ],
)
def test_a_key_that_does_nothing_is_named(line, keys, warned):
    assert warned(line) == keys


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "train -m speech=a.wav wind=a.wav pairs=a.wav minutes=1",
        "train dict=contact_noise data=a.wav leak=a.wav simulated_minutes=1 pauses_only=true",
        "train dict=joint data=a.wav atoms=4 pairs=a.wav pair_share=0 wind=null",
        "train-network -m pairs=a.wav pair_share=0,0.5 network.hidden=8",
        "train-network teacher=small loss.teacher=2 validation=a.wav validate_every=5",
        "train-combiner pairs=null pair_share=0 exclude=[]",
    ],
)
def test_a_key_that_some_job_uses_is_not(line, warned):
    assert warned(line) == ""
