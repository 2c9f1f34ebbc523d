"""Resuming, searching, and what the jobs of a sweep share."""

import hashlib
import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
import yaml

from support import read
from sweeping import job, table, write_pairs
from windfuse_torch.evaluation.scoring import scorer
from windfuse_torch.evaluation.sweep import job as sweep
from windfuse_torch.evaluation.sweep.resuming import locked
from windfuse_torch.metrics.scores import METRICS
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
    stoi, scored = METRICS["stoi"], []
    monkeypatch.setitem(METRICS, "stoi", lambda *each: scored.append(1) or stoi(*each))
    assert cli(*SWEEP).status == 130
    assert cli(*SWEEP, "baseline=max_attenuation=3", "device=cpu").status == 0
    assert (started, len(scored)) == ([3, 6, 6, 12], 1 + 3)
    assert [row["baseline"] for row in table("run/summary.csv")] == ["", *2 * ["max_attenuation=3"]]
    assert not Path("run", scorer.NOISY_SCORES).exists()


def test_other_settings_and_other_files_are_refused(cli, started):
    cli(*SWEEP)
    first = job("run/0")
    cli(*SWEEP, "snr=5").assert_refused("made with snr=0, not 5")
    cli(*SWEEP, "max_attenuation=3,6").assert_refused("max_attenuation=3,6,12, not 3,6;")
    cli(*SWEEP, "max_attenuation=3,12,6").assert_refused("not 3,12,6")
    write_pairs("b")
    cli(*SWEEP).assert_refused("the files of data have changed")
    assert (job("run/0"), len(started)) == (first, 2)


def run_with_gain(cli, gain, *settings):
    """Run a method and a metric whose weights lie outside their module, and return the level."""
    Path("gain.txt").write_text(str(gain))
    Path("weighted.py").write_text(
        "def gain(): return float(open('gain.txt').read())\n"
        "def enhance(acoustic, contact): return gain() * acoustic\n"
        "def level(clean, estimate, rate): return gain()\n"
    )
    result = cli(*QUICK, "save=true", *settings)
    del sys.modules["weighted"]
    assert (result.status, result.err) == (0, "")
    return float(read("run/0/enhanced/a.wav").std())


@pytest.mark.parametrize(("version", "ratio"), [([], 2), (["+options.version=1"], 1)])
def test_a_users_method_runs_again_unless_its_version_is_named(version, ratio, cli):
    old, new = (run_with_gain(cli, gain, "method=weighted:enhance", *version) for gain in (1, 2))
    assert new == pytest.approx(ratio * old)
    changed = cli(*QUICK, "save=true", "method=weighted:enhance", "+options.version=2")
    changed.assert_refused("options.version=", "not 2")


def test_a_users_metric_runs_again_on_both_sounds(cli):
    for gain in (1, 2):
        run_with_gain(cli, gain, "method=mvdr", "metrics=[weighted:level]")
    assert (table()[0]["level_before"], table()[0]["level_after"]) == ("2.0", "2.0")


def test_a_folder_takes_one_command_at_a_time(cli, monkeypatch):
    evaluate, rivals = sweep.evaluate, []

    def meanwhile(*arguments):
        command = [sys.executable, "-m", "windfuse_torch", *QUICK, "method=mvdr"]
        rivals.append(subprocess.run(command, capture_output=True, text=True))
        return evaluate(*arguments)

    monkeypatch.setattr(sweep, "evaluate", meanwhile)
    assert cli(*QUICK, "method=mvdr").status == 0
    assert rivals[0].returncode == 1
    assert "run: is locked by a sweep that is still running" in rivals[0].stderr
    assert "Resuming" in cli(*QUICK, "method=mvdr").out
    with locked(Path("scores")):
        cli("score", "pairs", "pairs", "-o", "scores").assert_refused("is locked")


def test_a_sweep_goes_on_that_was_stored_without_todays_keys(cli):
    assert cli(*QUICK, "method=mvdr").status == 0
    plan, stored = json.loads(Path("run/sweep.json").read_text()), job("run/0")
    for key in ("workers", "speaker", "metrics"):
        plan.pop(key, None)
        del stored["config"][key]
    Path("run/sweep.json").write_text(json.dumps(plan))
    Path("run/0/job.json").write_text(json.dumps(stored))
    assert "finished already" in cli(*QUICK, "method=mvdr", "speaker=.", "workers=0").out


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
@pytest.mark.parametrize("name", ["null", "mine"])
def test_a_search_is_stored_in_sqlite_and_resumes(name, cli, started):
    import optuna

    storage = "sqlite:///trials.db"
    search = *SEARCH, "objective=sisdr_gain", f"hydra.sweeper.storage={storage}"
    search += (f"hydra.sweeper.study_name={name}",)
    assert cli(*search, "hydra.sweeper.n_trials=3").status == 130
    for trials in (3, 5):
        assert cli(*search, f"hydra.sweeper.n_trials={trials}")[::2] == (0, "")
    assert (len(started), len(set(started))) == (6, 5)
    other = cli(*search, "hydra.sweeper.n_trials=1", "output=other")
    assert ("belongs to another output" in other.err) == (name == "mine")
    study = optuna.load_study(optuna.get_all_study_summaries(storage)[0].study_name, storage)
    assert [each.value for each in study.trials] == [float(row["sisdr_gain"]) for row in table()]
    assert study.direction.name == "MAXIMIZE"


@pytest.mark.usefixtures("_optuna")
def test_a_storage_that_cannot_work_gets_one_line(cli, monkeypatch):
    search = *SEARCH, "objective=sisdr_gain", "hydra.sweeper.storage=sqlite:///no/trials.db"
    cli(*search).assert_refused("storage cannot be opened")
    monkeypatch.setattr("importlib.metadata.version", lambda _: "2.1.0")
    cli(*search).assert_refused("sqlalchemy older than 2.1.0", '".[optuna]"')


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
