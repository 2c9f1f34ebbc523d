"""A setting takes effect, or the user is told that it does not."""

from dataclasses import fields
from pathlib import Path

import pytest

from corpora import COLUMNS, write_shard
from support import write
from sweeping import pair, settings_with, write_pairs
from windfuse_torch.cli.sweep import unused_settings
from windfuse_torch.evaluation.sweep.settings import SweepSettings

OWN = {"method": "mine:enhance"}
# For each key: a value, other settings under which it is ignored, and some under which it is not.
CASES = {
    "lam": (0.1, {"method": "mvdr"}, {}),
    "eta": (0.1, {"use_contact": False}, {}),
    "solver": ("fista", {"method": "learned"}, {}),
    "steps": (2, OWN, {}),
    "rtf_updates": (2, {"method": "learned"}, {}),
    "precision": ("bfloat16", {"method": "mvdr"}, {}),
    "frame": (256, OWN, {"method": "mvdr"}),
    "model": ("small", {"method": "color"}, {"method": "learned"}),
    "keep": ("wearer", OWN, {"method": "learned"}),
    "live": (True, OWN, {}),
    "max_attenuation": (6, OWN, {}),
    "batch": (2, {"live": True}, {}),
    "noise": ("mono.wav", {"snr": None}, {}),
    "noise_contact": ("mono.wav", {"snr": None}, {}),
    "background": ("mono.wav", {}, {"background_snr": 0}),
    "background_contact": ("mono.wav", {}, {"background_snr": 0}),
    "talker": ("mono.wav", {}, {"talker_snr": 0}),
    "channels": ([1, 0], {"data": "mono.wav"}, {"data": "pairs"}),
    "noise_channels": ([1, 0], {"noise": "mono.wav"}, {"noise": "pairs"}),
    "columns": (COLUMNS, {"data": "pairs"}, {"data": "s.parquet"}),
    "noise_columns": (COLUMNS, {"noise": "pairs"}, {"noise": "s.parquet"}),
    "shielding": ([5, 5], {"noise": "pairs"}, {"noise": "pairs", "talker_snr": 0}),
    "coherence": (0.5, {}, {"microphones": 2}),
    "seed": (1, {"data": "pairs", "snr": None}, {"data": "mono.wav", "snr": None}),
    "recordings": ("pairs", {}, {"data": "pairs/a.wav"}),
    "transcripts": ("texts", {}, {"asr": "mine"}),
    "language": ("en", {}, {"asr": "mine"}),
    "options": ({"share": 1}, {}, OWN),
}
ALWAYS_USED = """method data contact use_contact snr background_snr talker_snr microphones clipping
seconds scene mos metrics speaker asr baseline objective save examples workers device output"""


def test_every_key_is_accounted_for():
    assert {*CASES, *ALWAYS_USED.split()} == {field.name for field in fields(SweepSettings)}


@pytest.mark.parametrize("key", CASES)
def test_a_key_is_named_only_if_no_job_uses_it(key, cli):
    write_pairs("a")
    write(Path("mono.wav"), pair(0)[:1])
    if "columns" in key:
        write_shard(Path("s.parquet"), [pair(0)])
    value, *contexts = CASES[key]
    ignoring, using = (settings_with(**context | {key: value}) for context in contexts)
    (sentence,) = unused_settings([ignoring, ignoring])
    assert ("lambda" if key == "lam" else key) in sentence
    assert unused_settings([ignoring, using]) == []


@pytest.mark.slow
def test_one_warning_comes_before_the_first_job(cli, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("windfuse_torch.cli.sweep.write_job", stop)
    result = cli("sweep", "-m", "method=mvdr", "eta=0.2,0.8", "coherence=0,0.5", "output=a")
    warning, _ = result.err.splitlines()
    assert all(word in warning for word in ("warning", "eta", "mvdr", "coherence"))
    assert "warning" not in cli("sweep", "-m", "method=mvdr,fusion", "eta=0.2,0.8", "output=b").err
