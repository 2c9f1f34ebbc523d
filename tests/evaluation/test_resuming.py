"""Resuming, searching, and what the jobs of a sweep share."""

import hashlib
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
import yaml

from sweeping import job, table, write_pairs
from windfuse_torch.evaluation import scoring, sweep
from windfuse_torch.storage import ASSETS

pytestmark = pytest.mark.slow
QUICK = "sweep", "-m", "data=pairs", "mos=false", "examples=0", "output=run"
SWEEP = *QUICK, "method=mvdr", "max_attenuation=3,6,12"
SEARCH = *QUICK, "method=mvdr", "hydra/sweeper=optuna", "max_attenuation=interval(0,9)"


@pytest.fixture(autouse=True)
def _pairs(cli):
    write_pairs("a")


@pytest.fixture
def _optuna():
    """Its own log handler would keep the stream of the first test."""
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    pytest.importorskip("optuna").logging.disable_default_handler()


@pytest.fixture
def started(monkeypatch):
    """The attenuations of the jobs that ran. The second is interrupted."""
    evaluate, values = sweep.evaluate, []

    def noted(settings, first):
        values.append(settings.max_attenuation)
        if len(values) == 2:
            raise KeyboardInterrupt
        return evaluate(settings, first)

    monkeypatch.setattr(sweep, "evaluate", noted)
    return values


def test_the_same_command_goes_on_and_the_noisy_input_is_scored_once(cli, started, monkeypatch):
    score, scored = scoring.score, []
    monkeypatch.setattr(scoring, "score", lambda *each: scored.append(1) or score(*each))
    assert cli(*SWEEP).status == 130
    assert cli(*SWEEP, "baseline=max_attenuation=3", "device=cpu").status == 0
    assert (started, len(scored)) == ([3, 6, 6, 12], 1 + 3)
    assert [row["baseline"] for row in table("run/summary.csv")] == ["", *2 * ["max_attenuation=3"]]
    assert not Path("run", scoring.NOISY_SCORES).exists()


def test_other_settings_and_other_files_are_refused(cli, started):
    cli(*SWEEP)
    first = job("run/0")
    cli(*SWEEP, "snr=5").assert_refused("made with snr=0, not 5")
    cli(*SWEEP, "max_attenuation=3,6").assert_refused("max_attenuation=3,6,12, not 3,6;")
    cli(*SWEEP, "max_attenuation=3,12,6").assert_refused("not 3,12,6")
    write_pairs("b")
    cli(*SWEEP).assert_refused("the files of data have changed")
    assert (job("run/0"), len(started)) == (first, 2)


def test_a_mended_method_runs_again_and_the_finished_one_is_named(cli):
    source = "def good(acoustic, contact, rate): return acoustic\nbad = {}\n"
    for value, status in (("None", 1), ("good  # Mended.", 0)):
        Path("mended.py").write_text(source.format(value))
        result = cli(*QUICK, "method=mended:good,mended:bad")
        del sys.modules["mended"]
        assert result.status == status
    assert "0: is not run again, though mended has changed" in result.err


def test_a_job_records_its_files_and_libraries(cli):
    cli(*QUICK, "method=learned", "model=small", "noise=pairs")
    hashes, versions = job("run/0")["hashes"], job("run/0")["versions"]
    weights = hashlib.sha256((ASSETS / "named/small.safetensors").read_bytes()).hexdigest()
    assert hashes["model"] == {"assets/named/small.safetensors": weights}
    line = f"{hashlib.sha256(Path('pairs/a.wav').read_bytes()).hexdigest()} a\n"
    assert hashes["data"] == hashes["noise"] == hashlib.sha256(line.encode()).hexdigest()
    assert torch.__version__.startswith(versions["torch"].partition("+")[0])
    assert versions["pesq"] == version("pesq")


@pytest.mark.usefixtures("_optuna")
def test_a_search_maximises_its_objective_and_resumes(cli, started):
    search = *SEARCH, "objective=sisdr_gain", "hydra.sweeper.n_trials=4"
    assert cli(*search).status == 130
    result = cli(*search)
    assert (result.status, result.err) == (0, "")
    assert (len(started), len(set(started))) == (5, 4)
    best = yaml.safe_load(Path("run/optimization_results.yaml").read_text())
    assert best["best_params"]["max_attenuation"] == max(started)
    assert best["best_value"] == max(float(row["sisdr_gain"]) for row in table())
    assert f"The best sisdr_gain is {best['best_value']:.3f}" in result.out


@pytest.mark.usefixtures("_optuna")
def test_a_search_without_a_usable_objective_says_why(cli, monkeypatch):
    cli(*SEARCH).assert_refused("needs an objective")
    cli(*SEARCH, "objective=pesq").assert_refused("objective must be one of pesq_gain")
    cli(*SEARCH, "objective=mos_gain").assert_refused("needs mos=true")
    monkeypatch.setattr(sweep, "evaluate", lambda *_: 1 / 0)
    result = cli(*SEARCH, "objective=pesq_gain", "hydra.sweeper.n_trials=2")
    assert result.status == 1
    assert result.err.count("division by zero") == 2
    assert result.err.endswith("no job gave a value of pesq_gain\n")
