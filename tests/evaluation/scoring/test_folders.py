"""`windfuse score`."""

from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from pesq import pesq
from pystoi import stoi
from torch.nn.functional import pad

from support import RATE, calm, write
from sweeping import job, pair, table, write_pairs
from windfuse_torch.dsp.resampling import resample
from windfuse_torch.metrics.delays import measure_lag
from windfuse_torch.metrics.scores import METRICS, score

SCORE = "score", "--no-mos", "-o", "run", "clean"


def write_system(folder, change=lambda sound: sound, rate=RATE, names="abc", suffix=""):
    """Write the clean speech with faint noise, changed at its own rate."""
    Path(folder).mkdir()
    for number, name in enumerate(names):
        noise = 0.002 * torch.randn(RATE, generator=torch.Generator().manual_seed(number))
        sound = change(resample(pair(number)[0] + noise, RATE, rate))
        soundfile.write(f"{folder}/{name}{suffix}.wav", sound.numpy(), rate, "FLOAT")


@pytest.fixture(autouse=True)
def _clean(cli):
    write_pairs(folder="clean")


@pytest.mark.slow
def test_the_figures_are_the_sweeps_and_those_of_the_libraries(cli):
    cli("sweep", "method=mvdr", "data=clean", "mos=false", "snr=-15", "save=true", "output=s")
    result = cli(
        "score", "s/clean", "ours=s/enhanced", "--noisy", "s/noisy", "--no-mos", "-o", "run"
    )
    assert (result.status, result.err) == (0, "")
    for swept, scored in zip(table("s/results.csv"), table(), strict=True):
        columns = [key for key in swept if key.endswith(("_before", "_after", "_gain", "name"))]
        assert [scored[key] for key in columns] == [swept[key] for key in columns]
        clean, ours = (
            soundfile.read(f"s/{each}/{swept['name']}.wav")[0] for each in ("clean", "enhanced")
        )
        assert float(scored["pesq_after"]) == pesq(RATE, clean, ours, "wb")
        assert float(scored["stoi_after"]) == pytest.approx(stoi(clean, ours, RATE), abs=1e-12)
    assert Path("run/report.html").read_text("utf-8").count("<audio") == 9
    cli("score", "s/clean", "s/enhanced", "-o", "run").assert_refused("holds results already")


def test_the_stoi_of_a_long_utterance_is_pystois():
    clean = calm(16.0)[0].double()
    noisy = clean + torch.linspace(0, 0.1, len(clean)) * torch.randn_like(clean)
    metrics = {"stoi": METRICS["stoi"]}
    assert score(clean, noisy, metrics).values["stoi"] == pytest.approx(stoi(clean, noisy, RATE))


@pytest.mark.slow
def test_a_constant_delay_is_reported_and_is_no_damage(cli):
    write_system("prompt")
    write_system("late", lambda sound: pad(sound, (480, 0)))
    write_system("cut", lambda sound: pad(sound, (100, -100)), 48_000, suffix="_enhanced")
    write_system("early", lambda sound: -sound[7:])
    result = cli(*SCORE, "prompt", "late", "cut", "early", "--baseline", "prompt")
    assert result.status == 0, result.err
    delays = [RATE * job(f"run/{n}")["delay_seconds"] for n in range(4)]
    assert delays == pytest.approx([0, 480, 100 / 3, -7])
    assert "late has a constant delay of 30.00 ms (480 samples" in result.out
    _, late, *others = table("run/summary.csv")
    assert float(late["sisdr_difference"]) == 0
    assert all(abs(float(row["sisdr_difference"])) < 0.5 for row in others)
    assert Path("run/report.html").read_text("utf-8").count("<audio") == 2 * 12
    cli("score", "clean", "late", "--keep-delay", "--no-mos", "-o", "kept")
    assert float(table("kept/summary.csv")[0]["sisdr_after"]) < 0


@pytest.mark.slow
def test_a_delay_that_varies_is_named_and_stays(cli):
    delays = iter([100, 300, 900])
    write_system("loose", lambda sound: pad(sound, (next(delays), 0)))
    assert "The delay of loose varies" in cli(*SCORE, "loose").out
    assert job("run/0")["delay_seconds"] == 0


@given(st.integers(-4000, 4000), st.sampled_from([1, -0.1]))
def test_any_lag_is_found_in_noise(lag, gain):
    clean = calm(2)[0]
    output = gain * (pad(clean, (lag, -lag)) + clean.std() * torch.randn_like(clean))
    assert RATE * measure_lag(clean, output, RATE) == pytest.approx(lag, abs=1)


def test_missing_damaged_and_cut_files_are_named_and_cost_no_other(cli):
    write_system("whole")
    write_system("some", names="ax")
    write_system("bad")
    Path("bad/a.wav").write_bytes(b"junk")
    write(Path("bad/b.wav"), pair(1)[:1, :8000])
    result = cli(*SCORE, "whole", "some", "bad", "--baseline", "whole")
    assert result.status == 1
    missing, damaged, cut = result.err.splitlines()
    assert missing.endswith("some: b, c not scored: missing from some")
    assert "a.wav: not audio" in damaged
    assert "b.wav lasts 0.50 s, and its clean speech 1.00 s" in cut
    assert "no clean file has the name: some/x.wav" in result.out
    keys = "pesq_after_n", "pesq_floored", "pesq_difference_n"
    counts = [tuple(map(row.get, keys)) for row in table("run/summary.csv")]
    assert counts == [("3", "0", ""), ("3", "2", "3"), ("3", "2", "3")]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a=clean a=clean", "two systems are called a"),
        ("a=nowhere", "nowhere: no such file"),
        ("a=", "NAME=FOLDER"),
        ("a=other", "no file has the name of a clean one"),
        ("a=clean --baseline b", "--baseline must be one of a"),
        ("a=clean --asr null --language en", "no effect"),
        ("a=clean --examples 13", "examples must be"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, cause, cli):
    write_pairs("d", "other")
    cli(*SCORE, *arguments.split()).assert_refused(cause)
    assert not Path("run").exists()
