import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from support import RATE, ROOT, calm, write
from windfuse_torch.evaluation.results import excerpt, read_sounds, write_sounds

RELEASED = ROOT / "tests" / "release" / "0.1.0" / "sweep"
OLD = json.loads((RELEASED / "job.json").read_text())
SAME_AS_OLD = "sweep", "method=mvdr", f"data={ROOT / OLD['config']['data']}", "seconds=1"


def page():
    return Path("run/report.html").read_text("utf-8")


def results():
    with open("run/results.csv", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def put_job(name, rows=1, error=None, **settings):
    Path("run", name).mkdir(parents=True)
    job = OLD | {"config": OLD["config"] | settings, "rows": rows * OLD["rows"], "error": error}
    Path("run", name, "job.json").write_text(json.dumps(job))
    return Path("run", name)


@pytest.mark.slow
def test_old_jobs_report_whole_beside_new_ones(cli):
    shutil.copytree(RELEASED, "run/a")
    assert cli("report", "run").status == 0
    (alone,) = results()
    assert "There is no sound to play" in page()
    cli(*SAME_AS_OLD, "talker_snr=3", "output=run/n")
    result = cli("report", "run")
    assert result.status == 0
    rows = {row["job"]: row for row in results()}
    assert rows["a"].items() >= alone.items()
    assert alone["pesq_gain"] == str(OLD["rows"][0]["pesq_gain"])
    assert (rows["a"]["talker_snr"], rows["n"]["talker_snr"]) == ("", "3")
    assert result.out.split("  n  ")[0].split()[-4:] == ["data", "output", "talker_snr", "mixtures"]
    assert Path("run/talker_snr.png").exists()
    assert page().count("<audio") == 3


@pytest.mark.slow
def test_the_page_of_a_large_sweep_is_bounded(cli):
    noise = excerpt(*torch.rand(3, 20 * RATE) - 0.5)  # Nothing compresses worse.
    for seed in range(550):
        put_job(str(seed), rows=3, seed=seed, error="stopped" if seed >= 520 else None)
    for seed in range(0, 520, 50):
        write_sounds(Path("run", str(seed)), dict.fromkeys(range(3), noise))
    assert cli("report", "run").status == 1
    assert len(results()) == 3 * 520
    assert len(page()) < 12e6
    assert page().count("<audio") == 3 * 12
    assert set(re.findall(r"Job (\d+)", page())) == {"0", "100", "200", "300", "400", "500"}
    assert page().count("<tr>") == 2 * (1 + 500)
    assert "first 500 of 1040 rows" in page()
    assert (page().count("failed: stopped"), page().count("10 more jobs failed")) == (20, 1)


def test_an_excerpt_is_where_the_speech_is_and_keeps_the_balance():
    clean = torch.cat([torch.zeros(9 * RATE), 40 * calm()[0], torch.zeros(9 * RATE)])
    noisy, enhanced, kept = excerpt(2 * clean, clean * torch.nan, clean).astype(float)
    assert len(kept) == 6 * RATE
    assert np.abs(noisy).max() == 32_767
    assert np.abs(noisy - 2 * kept).max() <= 1
    assert not enhanced.any()
    energy = float((clean / clean.abs().max()).square().sum())
    assert np.square(noisy / 32_767).sum() == pytest.approx(energy, rel=1e-3)


@pytest.mark.parametrize("damage", ["empty", "cut off", "of another job"])
def test_damaged_sounds_lose_no_scores(damage, cli):
    sounds = excerpt(*torch.randn(3, 800))
    write_sounds(put_job("0"), {0: sounds})
    write_sounds(put_job("1", seed=1), {5 if damage == "of another job" else 0: sounds})
    path = Path("run/1/examples.npz")
    path.write_bytes(path.read_bytes()[: {"empty": 0, "cut off": 900}.get(damage)])
    result = cli("report", "run")
    assert (result.status, len(results()), page().count("<audio")) == (0, 2, 3)
    assert f"{path} is damaged" in result.out


@pytest.mark.slow
def test_jobs_store_as_many_examples_as_asked_and_never_score_them(cli, tmp_path):
    for name in "abc":
        write(tmp_path / f"{name}.wav", calm(0.2))
    cli("sweep", "-m", "method=mvdr", "mos=false", "data=.", "examples=2,0", "output=run")
    assert list(read_sounds(Path("run/0"), 3)) == [0, 2]
    assert not Path("run/1/examples.npz").exists()
    assert len(results()) == 6
    assert re.findall("<h3>(.*?)</h3>", page()) == ["./a.wav", "./c.wav"]


def test_a_sweep_never_replaces_a_page(cli):
    Path("report.html").write_text("mine")
    cli(*SAME_AS_OLD, "output=.").assert_refused("holds results already")
