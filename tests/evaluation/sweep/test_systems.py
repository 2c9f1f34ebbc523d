"""Users' own methods, and the ways in which ours can be run."""

import json
import sys
from pathlib import Path

import pytest
import soundfile
import torch

from support import read, snr_db, stream_through
from sweeping import job, table, write_pairs
from windfuse_torch import WindFuse, WindFuseWarning

SWEEP = "sweep", "data=pairs", "mos=false", "output=run"
NETS = """
import sys, torch
def same(acoustic, contact, sample_rate):
    assert (sample_rate, acoustic.shape) == (16000, contact.shape)
    return acoustic
def in_place(acoustic, contact, sample_rate): return acoustic.mul_(0).add_(contact).numpy()
class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.dropout = torch.nn.Parameter(torch.ones(1, 1)), torch.nn.Dropout()
    def forward(self, acoustic, contact): return self.dropout(self.gain * acoustic)
net = Net()
def second(acoustic, contact, sample_rate, others):
    assert contact is None
    return others[0]
def mix(acoustic, contact, share=0.5): return (1 - share) * acoustic + share * contact
class Mix(torch.nn.Module):
    def __init__(self, share, version):
        super().__init__()
        self.share = share
    def forward(self, acoustic, contact, sr=0):
        assert sr == 16000
        return mix(acoustic, contact, self.share)
def level(clean, estimate, sample_rate): return estimate.mul_(2).std()
def pesq(clean, estimate, sample_rate): return sample_rate
def short(acoustic, contact, sample_rate): return acoustic[:-1]
def nan(acoustic, contact, sample_rate): return acoustic / 0
def whole(acoustic, contact, sample_rate): return acoustic.short()
def nothing(acoustic, contact, sample_rate): pass
def raises(acoustic, contact, sample_rate): raise KeyError("weights")
def exits(acoustic, contact, sample_rate): sys.exit(0)
"""


@pytest.fixture(autouse=True)
def _users_package(cli):
    write_pairs("a")
    Path("mine").mkdir()
    Path("mine/nets.py").write_text(NETS)
    yield
    for name in ("mine", "mine.nets"):
        sys.modules.pop(name, None)


def methods(*names):
    return "method=" + ",".join(f"mine.nets:{name}" for name in names)


def saved(kind, folder="run"):
    return torch.from_numpy(soundfile.read(f"{folder}/{kind}/a.wav", dtype="float32")[0].T)


@pytest.mark.slow
def test_functions_and_modules_get_the_mixtures_that_ours_do(cli):
    path = list(sys.path)
    result = cli(*SWEEP, "-m", methods("same", "net", "Net", "in_place") + ",mvdr")
    assert (result.status, result.err, sys.path) == (0, "", path)
    *unchanged, sensor, ours = table()
    assert [float(row["sisdr_gain"]) for row in unchanged] == [0, 0, 0]
    assert sensor["sisdr_after"] != sensor["sisdr_before"]
    assert {row["pesq_before"] for row in table()} == {ours["pesq_before"]}
    assert list(job("run/0")["hashes"]["code"]) == ["mine.nets"]


@pytest.mark.slow
def test_options_reach_a_function_or_a_constructor_and_can_be_swept(cli):
    options = "+options.share=0,1", "+options.version=3", "baseline=options.share=0"
    assert cli(*SWEEP, "-m", methods("mix", "Mix"), *options, "metrics=sisdr")[::2] == (0, "")
    rows = table("run/summary.csv")
    assert [row["options.share"] for row in rows] == ["0", "1", "0", "1"]
    assert [float(row["sisdr_gain"]) == 0 for row in rows] == [True, False, True, False]
    assert rows[1]["sisdr_difference"] == rows[3]["sisdr_difference"] == rows[1]["sisdr_gain"]
    assert Path("run/options.share.png").exists()
    assert "'shar'" in cli(*SWEEP, methods("mix"), "+options.shar=1", "output=typo").err


@pytest.mark.slow
def test_an_option_that_is_not_given_keeps_its_default(cli):
    assert cli(*SWEEP, methods("mix"), "save=true", "metrics=sisdr").status == 0
    torch.testing.assert_close(saved("enhanced"), saved("noisy").mean(0))


@pytest.mark.slow
def test_metrics_are_chosen_and_may_be_the_users_own(cli):
    chosen = "stoi,mine.nets:level,mine.nets:pesq,mine.nets:raises"
    result = cli(*SWEEP, "method=mvdr", f"metrics=[{chosen}]", "save=true", "objective=level_gain")
    assert result.status == 0
    assert all(each in result.out for each in ("level gain", "KeyError", "best level_gain"))
    again = "run/clean", "run/enhanced", "--noisy", "run/noisy", "--metrics", chosen, "-o", "again"
    assert cli("score", *again).status == 0
    for (row,) in (table(), table("again/results.csv")):
        assert not {"pesq_after", "sisdr_after"} & row.keys()
        assert float(row["level_after"]) == pytest.approx(2 * float(saved("enhanced").std()))
        assert float(row["level_before"]) == pytest.approx(2 * float(saved("noisy")[0].std()))
        assert (row["mine.nets:pesq_after"], row["raises_after"]) == ("16000.0", "")


@pytest.mark.slow
def test_a_bad_result_fails_its_job_alone_and_by_name(cli):
    causes = {
        "short": "a.wav: returned the wrong length: shape (15999,) for 16000 samples",
        "nan": "a.wav: returned NaN or infinite samples",
        "whole": "a.wav: returned samples of type torch.int16",
        "nothing": "a.wav: returned a NoneType",
        "raises": "a.wav: KeyError: 'weights'",
        "exits": "a.wav: SystemExit",
        "absent": "on loading: AttributeError",
    }
    result = cli(*SWEEP, "-m", methods(*causes, "same"))
    assert result.status == 1
    for line, (name, cause) in zip(result.err.splitlines(), causes.items(), strict=True):
        assert f"failed: mine.nets:{name} " in line
        assert cause in line
    assert [row["method"] for row in table()] == ["mine.nets:same"]
    assert 'raise KeyError("weights")' in Path("run/4/sweep.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "cause"),
    [("mien.nets:same", "mien is neither"), ("mine/nets.py:same", "written as")],
)
def test_a_module_that_is_not_there_starts_no_job(method, cause, cli):
    cli(*SWEEP, f"method={method}").assert_refused(cause)


@pytest.mark.slow
def test_a_stored_result_never_imports_code(cli):
    cli(*SWEEP, "method=mvdr")
    Path("trap.py").write_text("open('imported', 'w')")
    stored = job()
    stored["config"] |= {"method": "trap:enhance", "baseline": "trap:enhance"}
    Path("run/job.json").write_text(json.dumps(stored))
    assert "trap:enhance" in cli("report", "run").out
    cli(*SWEEP, "method=mvdr").assert_refused("made with method=trap:enhance")
    assert not Path("imported").exists()


@pytest.mark.slow
def test_a_method_gets_further_microphones_and_no_withheld_sensor(cli):
    result = cli(*SWEEP, methods("second"), "microphones=2", "use_contact=false", "save=true")
    assert result.status == 0, result.err
    assert torch.equal(saved("enhanced"), saved("noisy")[1])


@pytest.mark.slow
def test_live_max_attenuation_and_one_microphone_give_what_the_model_gives(cli):
    ours = "sweep", "data=pairs", "mos=false", "method=learned", "model=small", "save=true"
    changes = {"live": "live=true", "limited": "max_attenuation=6", "alone": "use_contact=false"}
    for folder, change in changes.items():
        assert cli(*ours, change, f"output={folder}")[::2] == (0, "")
    noisy, model = saved("noisy", "live"), WindFuse.from_pretrained("small")
    with pytest.warns(WindFuseWarning, match="no contact channel"):
        alone = model(noisy[0])
    expected = {
        "live": stream_through(model.stream(), noisy, 256),
        "limited": WindFuse.from_pretrained("small", max_attenuation=6)(*noisy),
        "alone": alone,
    }
    for folder, speech in expected.items():
        assert snr_db(speech, read(f"{folder}/enhanced/a.wav")) > 60


@pytest.mark.slow
def test_a_live_dictionary_method_does_not_see_the_future(cli):
    assert cli(*SWEEP, "method=mvdr", "live=true", "save=true").status == 0
    model = WindFuse.from_pretrained(method="mvdr")
    assert snr_db(stream_through(model.stream(), saved("noisy"), 256), saved("enhanced")) > 60
    assert snr_db(model(*saved("noisy")), saved("enhanced")) < 40


def test_saving_replaces_nothing_and_never_feeds_a_later_job(cli):
    write_pairs("a", "mine/clean")
    saving = "sweep", "method=mvdr", "save=true"
    cli(*saving, "data=mine/clean", "output=mine").assert_refused("clean: exists already")
    cli(*saving, "data=.", "output=run").assert_refused("output must lie outside data")
    cli(*saving, "noise=**/a.wav", "output=run").assert_refused("output must lie outside noise")
