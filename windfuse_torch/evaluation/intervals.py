"""Means over utterances, with 95 % confidence intervals that take a speaker as one sample."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from windfuse_torch.evaluation.results import Row, pesq_modes

_CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A mean and half the width of its interval. They are NaN for under 1 and 2 samples."""

    mean: float
    margin: float
    utterances: int

    @property
    def low(self) -> float:
        return self.mean - self.margin

    @property
    def high(self) -> float:
        return self.mean + self.margin


class _Observation(NamedTuple):
    value: float
    weight: float
    cluster: str  # Its speaker, or failing that its own name.


def speaker_count(rows: Sequence[Row]) -> int:
    """Count the speakers, or return 0 if any is unknown. With under two, clips are the samples."""
    speakers = {row.get("speaker") for row in rows}
    return len(speakers) if all(speakers) else 0


def mean_score(rows: Sequence[Row], column: str) -> Estimate:
    """Estimate the mean of a column of results.csv, such as "pesq_gain", where it has a value."""
    return _estimate(_by_utterance(rows, column))


def paired_difference(rows: Sequence[Row], baseline: Sequence[Row], column: str) -> Estimate:
    """Estimate the mean of `rows` less `baseline`, over the utterances that both have scored.

    What makes an utterance easy or hard cancels, so this interval is narrower than theirs.
    """
    if column == "pesq_after" and pesq_modes(rows) != pesq_modes(baseline):
        return _estimate({})
    ours, theirs = _by_utterance(rows, column), _by_utterance(baseline, column)
    differences = {
        name: own._replace(value=own.value - theirs[name].value)
        for name, own in ours.items()
        if name in theirs
    }
    return _estimate(differences)


def objective_value(rows: Sequence[Row], objective: str) -> float:
    """Return the mean of a column, or NaN if it failed for an utterance whose input was scored.

    That is where a metric has no floor. A mean without those would favour silencing them.
    """
    before = f"{objective.rpartition('_')[0]}_before"
    lost = any(row.get(objective) is None and row.get(before) is not None for row in rows)
    return math.nan if lost else mean_score(rows, objective).mean


def is_minimised(objective: str) -> bool:
    """Whether a lower value of this column is better."""
    return objective == "wer_after"


def _by_utterance(rows: Sequence[Row], column: str) -> dict[str, _Observation]:
    """Average each utterance's rows: its scores at several SNRs are no independent samples.

    Error rates are weighted by their words, so that every word counts the same.
    """
    by_speaker = speaker_count(rows) > 1
    weighted = column.rpartition("_")[0] == "wer"
    groups = defaultdict(list)
    clusters = {}
    for row in rows:
        if row.get(column) is not None:
            groups[row["file"]].append((row[column], row.get("words", 1) if weighted else 1))
            clusters[row["file"]] = row["speaker" if by_speaker else "file"]
    means = {name: np.mean(group, axis=0) for name, group in groups.items()}
    return {name: _Observation(mean[0], mean[1], clusters[name]) for name, mean in means.items()}


def _estimate(observations: Mapping[str, _Observation]) -> Estimate:
    """The variance is the jackknife's, which leaves out one cluster at a time.

    For equal clusters it is the usual s² / n of their means. For unequal ones it errs less toward
    narrow intervals than the sandwich estimator does.
    """
    if not observations:
        return Estimate(math.nan, math.nan, 0)
    values, weights, clusters = map(np.array, zip(*observations.values(), strict=True))
    mean = float(weights @ values / weights.sum())
    _, cluster = np.unique(clusters, return_inverse=True)
    count = int(cluster.max()) + 1
    if count == 1:
        return Estimate(mean, math.nan, len(values))
    others_weight = weights.sum() - np.bincount(cluster, weights)
    shifts = np.bincount(cluster, weights * (values - mean)) / others_weight
    variance = (count - 1) / count * np.square(shifts).sum()
    quantile = float(stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1))
    return Estimate(mean, quantile * math.sqrt(variance), len(values))
