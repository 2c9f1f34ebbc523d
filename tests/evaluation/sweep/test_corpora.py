"""Sweeps on each layout of a corpus, and what an utterance's mixture depends on."""

import weakref
from pathlib import Path

import pytest
import torch

from corpora import COLUMNS, write_shard
from support import RATE, write
from sweeping import job, pair, settings_with, table
from windfuse_torch.evaluation.mixtures.mixer import Mixer
from windfuse_torch.evaluation.sweep.job import evaluate

SWEEP = "sweep", "method=mvdr", "mos=false"


def mixtures(**changes):
    settings = settings_with(background_snr=5, talker_snr=5, microphones=2, **changes)
    mixer, corpus = Mixer(settings), settings.corpus("data")
    return {entry.name: mixer(entry).noisy for entry in corpus}


def test_a_mixture_depends_on_the_name_and_the_seed_alone(cli):
    for folder, names in (("few", "bc"), ("more", "abc")):
        for name in names:  # Mono, so that the sensor is drawn too.
            write(Path(folder, f"{name}.wav"), pair(0)[:1, :4000])
    few, more = mixtures(data="few"), mixtures(data="more/*.wav")
    assert all(torch.equal(few[name], more[name]) for name in "bc")
    assert not torch.equal(few["b"], few["c"])
    assert not torch.equal(few["b"], mixtures(data="few", seed=1)["b"])


@pytest.mark.slow
def test_every_layout_gives_the_same_scores(cli):
    wind = torch.randn(2, RATE) * torch.tensor([[0.1], [0.01]])
    for corpus, sounds in (("speech", [pair(0), pair(1)]), ("wind", [wind])):
        write_shard(Path(f"{corpus}/test-0.parquet"), sounds)
        for number, sound in enumerate(sounds):
            for folder, rows in (("both", sound), ("air", sound[:1]), ("bone", sound[1:])):
                write(Path(corpus, folder, f"p1_{number}.wav"), rows, subtype="FLOAT")
    write(Path("speech/air/alone.wav"), pair(2)[:1])
    layouts = {
        "files": "data=speech/both noise=wind/both",
        "folders": "data=speech/air contact=speech/bone noise=wind/air noise_contact=wind/bone",
        "shards": f"data=speech/test-*.parquet noise=wind columns=[{','.join(COLUMNS)}]",
    }
    errors = [cli(*SWEEP, *line.split(), f"output={name}").err for name, line in layouts.items()]
    assert [error.count("alone.wav") for error in errors] == [0, 1, 0]
    scores = [[row["sisdr_after"] for row in job(name)["rows"]] for name in layouts]
    assert len(scores[0]) == 2
    assert scores[1:] == 2 * [pytest.approx(scores[0], abs=1e-4)]
    assert table("shards/results.csv")[1]["file"] == "./speech/test-0.parquet/p1_1"
    cli(*SWEEP, "contact=speech/bone").assert_refused("contact needs data")


def test_a_job_holds_no_more_than_two_batches(cli):
    for number in range(12):
        write(Path(f"many/{number}.wav"), pair(0)[:, :2000])
    loaded = []
    for mixture, _, _ in evaluate(settings_with(method="mvdr", data="many", batch=2)):
        loaded.append(weakref.ref(mixture.utterance.pair))
        assert sum(each() is not None for each in loaded) <= 4
    assert len(loaded) == 12


@pytest.mark.slow
def test_the_headline_preset_names_its_scenes(cli):
    write(Path("set/pairs/test/anna_1.wav"), pair(0))
    for sound in ("wind", "street", "machines"):
        write(Path(f"set/outdoors/{sound}/a.wav"), 0.1 * torch.randn(1, RATE))
    cli("sweep", "experiment=headline").assert_refused("recordings")
    preset = "experiment=headline", "recordings=set", "model=small", "mos=false", "output=run"
    result = cli("sweep", *preset)
    assert (result.status, result.err) == (0, "")
    assert "\nscene     use_contact  n  PESQ gain" in result.out
    noisy = {row["scene"]: float(row["sisdr_before"]) for row in table("run/summary.csv")}
    assert noisy == pytest.approx({"wind": -5, "street": -5, "machines": -3}, abs=0.4)
    assert Path("run/scene.pdf").exists()
