"""Hydra's ordinary uses."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import submitit
from hypothesis import example, given, settings
from hypothesis import strategies as st

from support import ROOT, calm, write
from windfuse_torch.cli.launching import launch
from windfuse_torch.evaluation.sweep import job as sweep

pytestmark = pytest.mark.slow
QUICK = "sweep", "method=mvdr", "data=a.wav", "mos=false"
TINY = "train", "atoms=4", "updates=1", "data=a.wav"


@pytest.fixture(autouse=True)
def _audio(tmp_path):
    write(tmp_path / "a.wav", calm(1))


def config(job):
    return json.loads(Path(job, "job.json").read_text())["config"]


@pytest.mark.parametrize("flags", [["hydra.run.dir=my (1)"], ["-m", "hydra.sweep.dir=my (1)"]])
def test_hydras_own_folder_is_reported_and_guarded(flags, cli):
    assert cli(*QUICK, *flags).status == 0
    assert Path("my (1)/results.csv").exists()
    assert not Path("outputs").exists()
    cli(*QUICK, *flags, "snr=5").assert_refused("holds results already")


def test_drawing_the_figures_logs_nothing(tmp_path):
    command = [sys.executable, "-m", "windfuse_torch", *QUICK, "-m", "snr=0,5"]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "snr.pdf" in done.stdout
    assert done.stdout.count("[HYDRA]") == 3  # The launch, and a line for each job.


def test_the_log_names_the_folder_to_resume_from(cli):
    assert "add output=mine" in cli(*TINY, "hydra.run.dir=mine").out


@pytest.mark.parametrize("output", [[], ["output=~/run"], ["output=run_${snr}"]])
def test_all_jobs_share_one_folder(output, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cli(*QUICK, "-m", "snr=-5,5", *output).status == 0  # The flag splits the overrides.
    (table,) = tmp_path.rglob("results.csv")
    assert [config(table.parent / job)["snr"] for job in "01"] == [-5, 5]
    assert "~" not in str(table)


@pytest.mark.parametrize(
    ("command", "written"),
    [
        (QUICK, "results.csv"),
        ((*QUICK, "-m", "noise=*.wav"), "results.csv"),
        (TINY, "speech.safetensors"),
    ],
)
def test_relative_paths_outlast_chdir(command, written, cli):
    assert cli(*command, "hydra.job.chdir=true", "output=run").status == 0
    assert Path("run", written).exists()


def test_the_run_flag_checks_reports_and_fails(cli, monkeypatch):
    cli(*QUICK, "--run", "eta=2").assert_refused("eta must be")
    assert "results.csv" in cli(*QUICK, "--run", "output=good").out
    monkeypatch.setattr(sweep, "evaluate", lambda *_: 1 / 0)
    result = cli(*QUICK, "--run", "output=bad")
    assert result.status == 1
    assert "bad failed: division by zero" in result.err


@pytest.mark.parametrize("command", ["sweep", "train", "train-network"])
@pytest.mark.parametrize(
    ("flags", "shown"), [("--info defaults", "Defaults List"), ("--cfg job", "device: auto")]
)
def test_information_starts_no_work(command, flags, shown, cli):
    result = cli(command, *flags.split(), "output=run")
    assert (result.status, os.listdir()) == (0, ["a.wav"])
    assert shown in result.out


def test_a_gpu_is_looked_for_where_the_job_runs(cli, monkeypatch):
    executor = submitit.AutoExecutor  # With "debug", the cluster's node is this process.
    monkeypatch.setattr(submitit, "AutoExecutor", lambda folder, **_: executor(folder, "debug"))
    slurm = *QUICK, "-m", "hydra/launcher=submitit_slurm", "output=run"
    cli(*slurm, "device=gpu").assert_refused("device must be")
    cli(*slurm, "device=cuda:63", "hydra/launcher=joblib").assert_refused("not available")
    assert not Path("run").exists()
    assert "run/0 failed: device cuda:63 is not available" in cli(*slurm, "device=cuda:63").err


def test_the_slurm_preset_asks_for_a_gpu(cli, monkeypatch):
    executor, asked = submitit.AutoExecutor, {}
    monkeypatch.setattr(submitit, "AutoExecutor", lambda folder, **_: executor(folder, "debug"))
    monkeypatch.setattr(executor, "update_parameters", lambda _, **given: asked.update(given))
    assert cli(*QUICK, "-m", "hydra/launcher=slurm_gpu", "output=run").status == 0
    assert (asked["gpus_per_node"], asked["cpus_per_task"]) == (1, 8)


@pytest.mark.parametrize(
    ("flags", "shares"),
    [("hydra/launcher=joblib", True), ("hydra/launcher=joblib device=cpu", False), ("", False)],
)
def test_only_parallel_jobs_share_out_the_gpus(flags, shares, cli, monkeypatch):
    folders = []
    monkeypatch.setattr("windfuse_torch.cli.launching.share_gpus", folders.append)
    in_this_process = ["hydra.launcher.n_jobs=1"] if flags else []
    assert cli(*QUICK, "-m", *flags.split(), *in_this_process, "output=run").status == 0
    assert folders == shares * [Path("run/.gpus").absolute()]


def test_networks_train_side_by_side_under_joblib(tmp_path):
    tiny = "network.channels=4", "network.hidden=8", "schedule.batch=2", "schedule.seconds=1"
    jobs = "-m", "schedule.steps=1,2", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    command = [sys.executable, ROOT / "scripts" / "train_network.py", *tiny, *jobs, "output=run"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert len(list(tmp_path.glob("run/*/network.safetensors"))) == 2


def test_a_launch_sees_all_jobs_once_and_leaves_the_process_as_it_was(cli):
    calls = []

    def note(plan):
        own_keys = {key for key in plan.given if not key.startswith("hydra")}
        calls.append(([(job.snr, job.seed) for job in plan.jobs], own_keys))

    before = list(sys.argv), dict(os.environ), warnings.showwarning
    launch("sweep", sweep.SweepSettings, lambda *_: None, ["-m", "snr=1,2", "++seed=3,4"], note)
    assert calls == [([(1, 3), (1, 4), (2, 3), (2, 4)], {"snr", "seed"})]
    assert (sys.argv, os.environ, warnings.showwarning) == before


@pytest.mark.parametrize("flags", [["-cp", "mine"], ["--config-path=mine"]])
def test_a_users_own_config_folder_is_checked_and_run(flags, cli):
    own = Path(shutil.copytree(ROOT / "conf", "mine"), "sweep.yaml")
    own.write_text(own.read_text().replace("snr: 0 ", "snr: 3 "), "utf-16")
    cli(*QUICK, *flags, "batch=0").assert_refused("batch must be")
    assert cli(*QUICK, *flags, "output=run").status == 0
    assert config("run")["snr"] == 3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sweep +lam=0.1", "unknown setting 'lam'; did you mean 'lambda'"),
        ("sweep lambda=much", "lambda: Value 'much'"),
        ("sweep seed=1.5", "seed: Value '1.5'"),
        ("sweep channels=1", "channels"),
        ("sweep channels=[1]", "channels must be a list of two"),
        ("sweep ~snr", "snr"),
        ("sweep snr=(", "("),
        ("sweep -m output=a,b", "output must be one folder"),
        ("sweep output=a${1}", "cannot write to a path that has '${'"),
        ("sweep -m lambda=interval(0.1,1)", "needs hydra/sweeper=optuna"),
        ("sweep -cd nowhere", "nowhere"),
        ("sweep -cp nowhere", "nowhere"),
        ("sweep --cfg job --run", "Only one of"),
        ("train -m atoms=4,0", "atoms must be"),
        ("train-network +schedule.speed=1", "unknown setting 'schedule.speed'"),
        ("train-network init_share=0.5", "init_share needs init"),
        ("train-network loss.snr=-1", "loss.snr must be"),
    ],
)
def test_a_mistake_gets_one_line_and_starts_no_work(line, cause, cli):
    cli(*line.split()).assert_refused(cause)
    assert os.listdir() == ["a.wav"]


@given(
    st.lists(st.sampled_from([*"aü (){}[]=,:'\"#@$\\*~", "${", "${snr}"]), min_size=1, max_size=5),
    st.sampled_from(["data={}", "++data={}"]),
)
@example(["take ${1}"], "data={}")
@example(["a\\'b"], "data={}")
@example(["ü (1)=2"], "++data={}")
@example(["ü \\${snr}"], "-m data={0},{0}")
@example(["ü (1)"], "data=[{}]")
@settings(max_examples=5)
def test_the_name_of_a_file_reaches_the_job_without_quotes(cli, letters, form):
    name, seen = "".join(letters) + ".wav", []
    Path(name).touch()
    arguments = "method=mvdr", *(each.format(name) for each in form.split())
    launch(
        "sweep",
        sweep.SweepSettings,
        lambda job, *_: seen.append(job.data),
        arguments,
        lambda _: None,
    )
    assert seen == ([[name]] if "[" in form else form.count("}") * [name])


def test_a_glob_in_a_folder_with_an_odd_name(cli):
    write(Path("take ${1}/b.wav"), calm(1))
    assert cli(*QUICK, "data=take ${1}/*.wav", "output=a\\'b").status == 0
    assert config("a\\'b")["data"] == "take ${1}/*.wav"


def test_no_config_group_hides_a_key():
    """Hydra takes `name=value` for the choice of a group wherever conf/ has a folder `name`."""
    groups = {path.parent.name for path in ROOT.glob("conf/*/*.yaml")}
    texts = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("conf/**/*.yaml"))
    assert "dict" in groups
    assert not groups & set(re.findall(r"^(\w+):", texts, re.MULTILINE))
