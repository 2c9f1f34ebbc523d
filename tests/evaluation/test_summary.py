"""Intervals, paired differences, summary.csv and LaTeX, from jobs with made-up scores."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sweeping import DEFAULTS, table
from windfuse_torch.evaluation.intervals import mean_score, objective_value, paired_difference
from windfuse_torch.evaluation.results import new_job

HARDNESS = np.array([1.2, 2.9, 1.8, 3.6, 2.2])
ODD_NAME = r"[my_net]*:50%&{$#~^\<>|}"


def rows(scores, column="pesq_after"):
    return [{"file": str(name), column: float(value)} for name, value in enumerate(scores)]


def put_job(scores, **config):
    before = {"pesq_before": 1.0, "failures": "", "audio_seconds": 1, "run_seconds": 1}
    scored = [row | before | {"pesq_gain": row["pesq_after"] - 1} for row in rows(scores)]
    job = new_job(DEFAULTS | {"data": "pairs"} | config) | {"rows": scored, "error": None}
    folder = Path("run", str(len(list(Path().glob("run/*/")))))
    folder.mkdir(parents=True)
    (folder / "job.json").write_text(json.dumps(job))


@given(st.integers(2, 300), st.integers(0, 1000))
def test_intervals_are_scipys(count, seed):
    ours, theirs = np.random.default_rng(seed).normal(size=(2, count))
    mean = mean_score(rows(ours), "pesq_after")
    expected = stats.ttest_1samp(ours, 0).confidence_interval()
    assert (mean.low, mean.high) == pytest.approx(expected, abs=1e-5)
    difference = paired_difference(rows(ours), rows(theirs)[::-1], "pesq_after")
    expected = stats.ttest_rel(ours, theirs).confidence_interval()
    assert (difference.low, difference.high) == pytest.approx(expected, abs=1e-5)


def test_an_utterance_counts_once_and_an_error_rate_by_its_words():
    assert mean_score(3 * rows(HARDNESS), "pesq_after") == pytest.approx(
        mean_score(rows(HARDNESS), "pesq_after")
    )
    rates = [row | {"words": n} for row, n in zip(rows([100, 0], "wer_after"), [1, 9], strict=True)]
    assert mean_score(rates, "wer_after").mean == pytest.approx(10)


def test_an_objective_is_not_won_by_failing_on_the_hard_utterances():
    unscorable = {"file": "x", "pesq_before": None, "pesq_after": None}
    assert objective_value([*rows([3]), unscorable], "pesq_after") == 3
    assert np.isnan(objective_value([*rows([3]), unscorable | {"pesq_before": 1}], "pesq_after"))


def test_each_setting_is_paired_with_the_baseline_on_its_own_mixtures(cli):
    steady = np.array([0.1, 0.12, 0.08, 0.11, 0.09])
    for snr, level in ((-5, 0), (5, 0.7)):
        put_job(HARDNESS + level, method="mvdr", snr=snr)
        put_job(HARDNESS + level + steady, method="fusion", snr=snr)
    put_job(HARDNESS, method="fusion", snr=5, mixtures="position")
    result = cli("report", "run", "--baseline", "mvdr")
    assert result.status == 0
    assert result.out.count("+0.10 ± 0.02") == 2
    assert "are not pooled or paired" in result.out
    assert "1 settings, such as method=fusion, snr=5, mixtures=position, are not" in result.out
    summary = table("run/summary.csv")
    assert [row["baseline"] for row in summary] == ["", "method=mvdr", "", "method=mvdr", ""]
    low, high = (float(summary[1][f"pesq_difference_{end}"]) for end in ("low", "high"))
    assert (low, high) == pytest.approx(stats.ttest_1samp(steady, 0).confidence_interval())
    assert float(summary[1]["pesq_after_low"]) < float(summary[0]["pesq_after"])
    assert Path("run/snr.pdf").read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in Path("run/snr.pdf").read_bytes()


def test_a_baseline_may_be_any_setting_but_must_be_one_job(cli):
    for method, lam in (("fusion", 0.0623782), ("fusion", 1), ("wiener", 7)):
        put_job(HARDNESS * lam, method=method, **{"lambda": lam})
    assert "from lambda=0.06238" in cli("report", "run", "--baseline", "lambda=0.06238").out
    assert "no job or several" in cli("report", "run", "--baseline", "fusion").out
    cli("report", "run", "--baseline", "mvdr").assert_refused("name one of fusion, wiener")


def test_latex_escapes_names_and_has_the_tables_numbers(cli):
    put_job(HARDNESS, method=ODD_NAME, baseline="plain")
    put_job(HARDNESS + 0.5, method="plain", baseline="plain")
    assert cli("report", "run").status == 0
    latex = Path("run/summary.tex").read_text("utf-8")
    assert r"{[}my\_net{]}{*}:50\%\&\{\$\#\textasciitilde{}" in latex
    assert all(each in latex for each in (r"$2.34 \pm 1.16$", r"$-0.50 \pm 0.00$"))
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\begin{document}\input{run/summary}\end{document}"
        Path("paper.tex").write_text(paper)
        subprocess.run(["pdflatex", "-halt-on-error", "paper"], check=True, capture_output=True)
