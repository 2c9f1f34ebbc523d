"""What could make a table mislead, or give away more than its figures."""

import json
from pathlib import Path

import pytest
import soundfile
import torch
from pesq import pesq

from support import RATE, write
from sweeping import job, pair, table, write_pairs
from windfuse_torch.data.corpus import Entry
from windfuse_torch.evaluation.scoring.speakers import corpus_speakers
from windfuse_torch.metrics.scores import FLOORS, score
from windfuse_torch.storage import read_tensors, write_tensors

SWEEP = "sweep", "data=pairs", "mos=false", "output=run"


def noisy(number, level):
    noise = torch.randn(1, RATE, generator=torch.Generator().manual_seed(number))
    return pair(number)[:1] + level * noise


@pytest.mark.slow
def test_muting_the_worst_clips_lowers_every_mean(cli):
    write_pairs("abcd", "clean")
    for number, name in enumerate("abcd"):
        sound = noisy(number, 0.001 if number < 2 else 0.1)
        write(Path(f"honest/{name}.wav"), sound)
        write(Path(f"muting/{name}.wav"), sound * (number < 2))
    for systems, folder in ((["honest", "muting"], "both"), (["muting"], "alone")):
        result = cli("score", "clean", *systems, "--no-mos", "-o", folder)
        assert result.out.count("(2 at floor)") == 3
        assert "PESQ 1, STOI 0, SI-SDR -60" in result.out
    honest, muting = table("both/summary.csv")
    assert muting.items() >= table("alone/summary.csv")[0].items()
    for metric in ("pesq", "stoi", "sisdr"):
        assert float(muting[f"{metric}_after"]) < float(honest[f"{metric}_after"])
        assert (muting[f"{metric}_after_n"], muting[f"{metric}_floored"]) == ("4", "2")
        assert float(table("both/results.csv")[-1][f"{metric}_after"]) == FLOORS[metric]


def test_no_sound_scores_under_silence_in_si_sdr():
    clean = torch.tensor([1.0, 1, 0, 0])
    assert score(clean, torch.tensor([1e-6, 0, 1, 1])).values["sisdr"] == FLOORS["sisdr"]


@pytest.mark.slow
def test_a_setting_is_shown_only_where_it_acts(cli):
    write_pairs("a")
    grid = "-m", "method=mvdr,acoustic", "lambda=0.1,1", "eta=0.2,0.8", "steps=1", "metrics=sisdr"
    out = cli(*SWEEP, *grid).out
    head, mvdr, *ours = out[out.index("Gains over") :].split("\n\n")[0].splitlines()[1:]
    assert (head.split()[:3], mvdr.split()[:3]) == (["method", "lambda", "n"], ["mvdr", "–", "1"])
    assert len(ours) == 2
    for name in ("results", "summary"):
        shown = {(row["method"], row["lambda"], row["eta"]) for row in table(f"run/{name}.csv")}
        assert shown == {("mvdr", "", ""), ("acoustic", "0.1", ""), ("acoustic", "1.0", "")}
    assert [path.name for path in Path("run").glob("*.png")] == ["lambda.png"]
    assert "eta=" not in Path("run/report.html").read_text("utf-8")
    assert f"SI-SDR improvement {job('run/0')['rows'][0]['sisdr_gain']:+.1f}" in (
        Path("run/0/sweep.log").read_text("utf-8")
    )


@pytest.mark.slow
def test_pesq_is_narrow_band_at_8_khz_and_the_table_says_so(cli):
    write(Path("clean/a.wav"), pair(0)[:1], 8000, subtype="FLOAT")
    write(Path("out/a.wav"), noisy(0, 0.003), 8000, subtype="FLOAT")
    result = cli("score", "clean", "out", "--metrics", "pesq", "-o", "run")
    assert all(each in result.out for each in ("PESQ (NB)", "narrow-band"))
    sounds = (soundfile.read(f"{each}/a.wav")[0] for each in ("clean", "out"))
    assert float(table()[0]["pesq_after"]) == pytest.approx(pesq(8000, *sounds, "nb"), abs=0.02)


@pytest.mark.slow
def test_the_mode_follows_the_acoustic_channel_and_not_the_sensor(cli):
    for folder, rate in (("narrow", 8000), ("wide", RATE)):
        write(Path(f"{folder}/a.wav"), pair(0)[:1], rate)
        write(Path(f"{folder}_sensor/a.wav"), pair(0)[1:], 24_000 - rate)
    sources = "data=narrow,wide", "contact=${data}_sensor"
    out = cli("sweep", "-m", *sources, "method=mvdr", "metrics=pesq", "output=run").out
    assert [row["pesq_mode"] for row in table("run/summary.csv")] == ["nb", "wb"]
    gains = out[out.index("Gains over") :].splitlines()[2:4]
    assert ["(NB)" in gains[0], "(WB)" in gains[1]] == [True, True]


@pytest.mark.parametrize(
    ("names", "speakers"),
    [
        ("anna/1 anna/2 bo/1", "anna anna bo"),
        ("test/19/a/1 test/19/b/1 test/26/c/1", "19 19 26"),
        ("test/1 test/2", ""),
        ("anna/1 bo/1 2", ""),
    ],
)
def test_speakers_are_the_topmost_folders_that_differ(names, speakers):
    found = corpus_speakers([Entry(name, ()) for name in names.split()])
    assert [each["speaker"] for each in found.values()] == speakers.split()


def assert_private(folder, *secrets):
    for name in ("report.html", "results.csv", "summary.csv", "summary.tex"):
        text = Path(folder, name).read_text("utf-8")
        assert not [each for each in secrets if each in text], name


@pytest.mark.slow
def test_a_report_holds_no_folder_of_the_machine(cli, tmp_path):
    first, second = (tmp_path / "Dr Secret" / each / "pairs" for each in ("Kyoto", "Quito"))
    write_pairs("ab", first)
    write_pairs("a", second)
    secrets = "Secret", "Kyoto", "Quito", tmp_path.name
    paths = f"data={first},{second}", f"noise={first}/*.wav", f"output={tmp_path}/run"
    assert cli("sweep", "-m", "method=mvdr", "metrics=sisdr", *paths, f"baseline=data={first}").out
    assert [row["data"] for row in table("run/summary.csv")] == ["pairs", "pairs (2)"]
    assert [row["file"] for row in table()] == ["./a.wav", "./b.wav", "./a.wav"]
    stored = job("run/1") | {"error": f"{second}/a.wav: no '{tmp_path}/My Secret/w.pt'"}
    Path("run/2").mkdir()
    Path("run/2/job.json").write_text(json.dumps(stored))
    assert str(second) in cli("report", tmp_path / "run").err
    assert_private("run", *secrets)

    write(second / "x.wav", pair(0))
    assert cli("score", first, f"ours={second}", "--metrics", "sisdr", "-o", "scores").status == 1
    assert_private("scores", *secrets)


@pytest.mark.slow
def test_a_model_holds_no_folder_and_still_knows_its_training(cli, tmp_path):
    first, second = (tmp_path / "Secret" / each / "speech" for each in "xy")
    for folder in (first, second):
        write_pairs("a", folder)
    train = "train", "atoms=4", "updates=1", "output=run"
    assert cli(*train, f"data={first}").status == 0
    model = Path("run/speech.safetensors")
    assert b"Secret" not in model.read_bytes()
    assert tmp_path.name.encode() not in model.read_bytes()

    def assert_known():
        assert "finished already" in cli(*train, f"data={first}").out
        cli(*train, f"data={second}").assert_refused("was made with data=speech")

    assert_known()
    tensors, header = read_tensors(model)
    header["training"]["data"] = str(first)  # As release 0.4.0 stored it.
    write_tensors(model, tensors, header)
    assert_known()
