import json
import math
import subprocess
import sys

import pytest
import torch

from support import RATE, ROOT, calm, snr_db, windy, write
from sweeping import table
from windfuse_torch import __version__
from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.evaluation.sweep import job as sweep
from windfuse_torch.metrics.scores import score
from windfuse_torch.reporting.tables import write_csv

QUICK = "method=mvdr", "data=pairs", "mos=false"


@pytest.fixture
def pairs(tmp_path):
    write(tmp_path / "pairs" / "=1+1.wav", calm(2))
    return tmp_path / "pairs"


@pytest.mark.slow
def test_a_multirun_ends_with_one_table_and_figures(cli, tmp_path):
    jobs = "-m", "lambda=0.01,0.1", "eta=0.4", "snr=-5,0"
    result = cli(
        "sweep", *jobs, "seconds=1", "rtf_updates=1", "examples=1", "mos=false", "output=run"
    )
    assert result.status == 0
    assert "only a demo" in result.out
    assert "Contact channel: simulated" in result.out
    rows = table()
    assert len(rows) == 16
    assert {row["version"] for row in rows} == {__version__}
    # Jobs that differ only in lambda saw the same mixtures.
    assert [row["sisdr_before"] for row in rows[:8]] == [row["sisdr_before"] for row in rows[8:]]
    assert rows[0]["sisdr_after"] != rows[8]["sisdr_after"]
    assert float(rows[0]["sisdr_before"]) == pytest.approx(-5, abs=1)
    assert sorted(path.name for path in tmp_path.glob("run/*.png")) == ["lambda.png", "snr.png"]
    assert json.loads((tmp_path / "run/3/job.json").read_text())["config"]["lambda"] == 0.1
    (tmp_path / "run/results.csv").unlink()
    assert cli("report", "run").status == 0
    assert table() == rows
    cli("sweep", "output=run").assert_refused("holds results already")


@pytest.mark.slow
def test_a_failed_metric_is_counted_and_never_averaged(cli, pairs):
    write(pairs / "short.wav", calm()[:, 8000:10_000])
    out = cli("sweep", *QUICK, "output=run").out
    good, short = table()
    assert (short["pesq_gain"], short["stoi_gain"]) == ("", "")
    assert "stoi before" in short["failures"]
    assert f"{float(good['pesq_gain']):+.2f} (1 left out)" in out
    assert good["file"] == "./pairs/=1+1.wav"


@pytest.mark.slow
def test_a_failed_job_loses_no_other(cli, pairs, monkeypatch):
    evaluate = sweep.evaluate
    monkeypatch.setattr(sweep, "evaluate", lambda c, first: evaluate(c, first) if c.snr else 1 / 0)
    result = cli("sweep", "-m", *QUICK, "snr=-5,0,5", "output=run")
    assert result.status == 1
    assert "run/1 failed: division by zero" in result.err
    assert [row["snr"] for row in table()] == ["-5", "5"]


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_launchers_give_the_serial_numbers(launcher, cli, pairs, tmp_path):
    arguments = "-m", "data=pairs", "snr=-5,0", "precision=float32", "asr=null", "mos=false"
    arguments += "rtf_updates=1", "examples=0"
    cli("sweep", *arguments, "output=serial")
    command = [sys.executable, ROOT / "scripts" / "sweep.py", *arguments, "output=run"]
    subprocess.run([*command, f"hydra/launcher={launcher}"], cwd=tmp_path, check=True)
    for ours, serial in zip(table(), table("serial/results.csv"), strict=True):
        for key in ("pesq_after", "stoi_after", "sisdr_after"):
            assert float(ours[key]) == pytest.approx(float(serial[key]), abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["lamda=0.1"], "did you mean 'lambda'"),
        (["+lamda=0.1"], "did you mean 'lambda'"),
        (["-m", "eta=0.4,1.5"], "eta must be a number from 0 to 1, got 1.5"),
        (["-m", "lambda=0.1,-0.1"], "-0.1"),
        (["eta=0.1,0.2"], "add -m"),
        (["data=."], "no audio files"),
        (["method=magic"], "'magic'"),
        (["method=[a,b]"], "['a', 'b']"),
        (["snr=loud"], "'loud'"),
        (["device=cuda:63"], "not available"),
        (["experiment=baselines", "solver=omp"], "'omp'"),
        (["keep=wearer"], "needs the method learned"),
        (["method=learned", "model=background", "keep=wearer"], "trained for it"),
        (["background=nowhere", "background_snr=0"], "nowhere: no such file"),
        (["-m", "talker_snr=null,nan"], "talker_snr must be"),
        (["clipping=5"], "clipping must be a number from 0 to 0.99"),
        (["noise_channels=[0,1,1]"], "noise_channels must be"),
        (["microphones=9"], "microphones must be"),
        (["workers=-1"], "workers must be"),
        (["metrics=[pesq,loud]"], "no metric 'loud'"),
        (["metrics=pesq,wer"], "wer needs asr"),
        (["metrics=[]"], "at least one"),
        (["metrics=[mien:loud]"], "mien is neither installed"),
        (["metrics=[stoi]", "objective=pesq_gain"], "one of stoi_gain, stoi_after,"),
        (["speaker=(p"], "no regular expression"),
        ([r"speaker=(p\d+)_"], r"(p\d+)_ finds nothing in the name synthetic_1"),
        (["-m", "snr=range(-50,51)", "seed=range(101)"], "at most 1000 jobs"),
        (["-m", "seed=range(1000000000)"], "at most 1000 jobs"),
        (["examples=13"], "examples must be"),
        (["mixtures=position"], "unknown setting 'mixtures'"),
        (["-m", "method=mvdr,color", "baseline=fusion"], "name one of mvdr, color"),
        (["-m", "objective=pesq_gain,stoi_gain"], "objective cannot be swept"),
        (["max_attenuation=-1"], "max_attenuation"),
    ],
)
def test_bad_settings_stop_before_any_work(arguments, cause, cli, tmp_path):
    cli("sweep", *arguments).assert_refused(cause)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_configs_saved_on_windows(encoding, cli, pairs, tmp_path):
    preset = tmp_path / "mine" / "experiment" / "gale.yaml"
    preset.parent.mkdir(parents=True)
    preset.write_bytes(
        "# Mine\r\n---\r\n# @package _global_\r\nsnr: -7  # très fort\r\n".encode(encoding)
    )
    assert cli("sweep", "--config-dir", "mine", "experiment=gale", *QUICK, "output=run").status == 0
    assert table()[0]["snr"] == "-7"


@pytest.mark.slow
def test_a_preset_sweeps_by_itself(cli, pairs):
    assert cli("sweep", "experiment=baselines", *QUICK, "output=run").status == 0
    assert [row["snr"] for row in table()] == ["-10", "-5", "0", "5"]


def test_two_channel_noise_keeps_its_balance():
    noise = torch.randn(RATE) * torch.tensor([[1.0], [0.02]])
    noisy = add_wind(calm(), noise, 3, [0])
    assert snr_db(calm()[0], noisy[0]) == pytest.approx(3, abs=0.01)
    torch.testing.assert_close((noisy - calm())[1], 0.02 * (noisy - calm())[0])


@pytest.mark.slow
def test_long_audio_is_scored_without_crashing_pesq():
    bursts = calm()[0, 8000:15_000]
    clean = torch.cat([bursts, torch.zeros(4400)]).tile(180)
    scores = score(clean, clean + 1e-4 * torch.randn_like(clean))
    assert not scores.failures
    assert scores.values["pesq"] > 2


def test_silence_is_a_failure_not_a_score():
    scores = score(calm()[0], 0 * windy()[0])
    assert all(map(math.isnan, scores.values.values()))
    assert scores.failures.keys() == scores.values.keys()


def test_text_never_becomes_a_formula(tmp_path):
    write_csv(tmp_path / "results.csv", [{"name": "=cmd()", "gain": -0.5}])
    assert table(tmp_path / "results.csv") == [{"name": "'=cmd()", "gain": "-0.5"}]
