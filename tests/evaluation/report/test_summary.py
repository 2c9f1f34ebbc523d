"""Intervals, paired differences, summary.csv and LaTeX, from jobs with made-up scores."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sweeping import DEFAULTS, table
from windfuse_torch.evaluation.floors import on_same_clips
from windfuse_torch.evaluation.intervals import mean_score, objective_value, paired_difference
from windfuse_torch.evaluation.results import new_job

HARDNESS = np.array([1.2, 2.9, 1.8, 3.6, 2.2])
ODD_NAME = r"[my_net]*:50%&{$#~^\<>|}"


def rows(scores, column="pesq_after"):
    return [
        {"file": str(name), column: float(value), "pesq_mode": "wb"}
        for name, value in enumerate(scores)
    ]


def put_job(scores, **config):
    before = {"pesq_before": 1.0, "failures": "", "audio_seconds": 1, "run_seconds": 1}
    scored = [row | before | {"pesq_gain": row["pesq_after"] - 1} for row in rows(scores)]
    job = new_job(DEFAULTS | {"data": "pairs", "mixtures": "name"} | config) | {
        "rows": scored,
        "error": None,
    }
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


@pytest.mark.slow
def test_a_baseline_may_be_any_setting_but_must_be_one_job(cli):
    for method, lam in (("fusion", 0.0623782), ("fusion", 1), ("wiener", 7)):
        put_job(HARDNESS * lam, method=method, **{"lambda": lam})
    assert "from lambda=0.06238" in cli("report", "run", "--baseline", "lambda=0.06238").out
    assert "no job or several" in cli("report", "run", "--baseline", "fusion").out
    cli("report", "run", "--baseline", "mvdr").assert_refused("name one of fusion, wiener")


@pytest.mark.slow
def test_latex_escapes_names_and_has_the_tables_numbers(cli):
    put_job(HARDNESS, method=ODD_NAME, baseline="plain")
    put_job(HARDNESS + 0.5, method="plain", baseline="plain")
    assert cli("report", "run").status == 0
    latex = Path("run/summary.tex").read_text("utf-8")
    unbroken = re.sub(r"\\(allowbreak|penalty900)\{\}", "", latex)
    assert r"{[}my\_net{]}{*}:50\%\&\{\$\#\textasciitilde{}" in unbroken
    assert r"$2.34$\newline ${\pm}1.16$" in latex
    assert r"$-0.50$\newline ${\pm}0.00$" in latex


def by_speaker(values, speakers):
    return [row | {"speaker": f"s{who}"} for row, who in zip(rows(values), speakers, strict=True)]


@given(st.integers(2, 20), st.integers(1, 5), st.integers(0, 1000))
def test_with_equal_speakers_the_interval_is_that_of_their_means(speakers, clips, seed):
    ours, theirs = np.random.default_rng(seed).normal(size=(2, speakers, clips))
    labelled = [by_speaker(each.flat, np.repeat(range(speakers), clips)) for each in (ours, theirs)]
    for found, expected in (
        (mean_score(labelled[0], "pesq_after"), stats.ttest_1samp(ours.mean(1), 0)),
        (paired_difference(*labelled, "pesq_after"), stats.ttest_rel(ours.mean(1), theirs.mean(1))),
    ):
        assert (found.low, found.high) == pytest.approx(expected.confidence_interval(), abs=1e-4)


@pytest.mark.slow
def test_with_unequal_speakers_the_interval_holds_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    speakers = np.repeat(range(9), [3, 3, 3, 3, 1, 4, 1, 1, 1])
    draws = [rng.normal(size=9)[speakers] + 0.5 * rng.normal(size=20) for _ in range(1500)]

    def coverage(labelled):
        estimates = (mean_score(labelled(each), "pesq_after") for each in draws)
        return np.mean([each.low < 0 < each.high for each in estimates])

    assert 0.93 < coverage(lambda each: by_speaker(each, speakers)) < 0.97
    assert coverage(rows) < 0.8


@pytest.mark.slow
def test_the_report_says_what_its_intervals_are_over(cli):
    put_job(np.r_[HARDNESS, HARDNESS + 2, 9])
    cases = {
        (): ("speakers are unknown", "clips"),
        ("--speaker", "^(1?)"): ("finds nothing in the name 0", None),
        ("--speaker", r"\d$"): ("over 10 speakers, taken from the names", "speakers"),
    }
    for flags, (said, samples) in cases.items():
        result = cli("report", "run", *flags)
        assert said in result.out + result.err
        assert samples in (None, table("run/summary.csv")[0]["intervals_over"])
    alone = mean_score(by_speaker(HARDNESS, 5 * [0]), "pesq_after")
    assert alone == mean_score(rows(HARDNESS), "pesq_after")


@pytest.mark.slow
def test_an_older_jobs_unscored_outputs_get_the_floor(cli):
    put_job(HARDNESS, method="mvdr")
    stored = json.loads(Path("run/0/job.json").read_text())
    stored["rows"][0] |= {"pesq_after": None, "pesq_gain": None}
    Path("run/0/job.json").write_text(json.dumps(stored | {"format_version": 2}))
    assert "(1 at floor)" in cli("report", "run").out
    assert float(table("run/summary.csv")[0]["pesq_after"]) == pytest.approx(11.5 / 5)


@given(st.lists(st.lists(st.none() | st.floats(0, 1), min_size=4, max_size=4), min_size=1))
def test_where_a_metric_has_no_floor_all_systems_lose_the_same_clips(scores):
    systems = [[{"file": n, "own_after": value} for n, value in enumerate(each)] for each in scores]
    kept = {
        frozenset(row["file"] for row in each if row["own_after"] is not None)
        for each in on_same_clips(systems)
    }
    scored = [each for each in scores if each != 4 * [None]]
    shared = frozenset(n for n in range(4) if scored and all(e[n] is not None for e in scored))
    assert kept - {frozenset()} == {shared} - {frozenset()}
