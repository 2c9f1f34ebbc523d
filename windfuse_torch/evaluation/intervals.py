"""Means over utterances with their 95 % confidence intervals, from Student's t distribution."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from windfuse_torch.evaluation.results import Row

_CONFIDENCE = 0.95
_INTEGRATION_STEPS = 200_000


class Estimate(NamedTuple):
    """A mean and half the width of its interval. They are NaN for under 1 and 2 utterances."""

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


def mean_score(rows: Sequence[Row], column: str) -> Estimate:
    """Estimate the mean of a column of results.csv, such as "pesq_gain", where it has a value."""
    return _estimate(_by_utterance(rows, column))


def paired_difference(rows: Sequence[Row], baseline: Sequence[Row], column: str) -> Estimate:
    """Estimate the mean of `rows` less `baseline`, over the utterances that both have scored.

    What makes an utterance easy or hard cancels, so this interval is narrower than theirs.
    """
    ours, theirs = _by_utterance(rows, column), _by_utterance(baseline, column)
    differences = {
        name: _Observation(own.value - theirs[name].value, own.weight)
        for name, own in ours.items()
        if name in theirs
    }
    return _estimate(differences)


def objective_value(rows: Sequence[Row], objective: str) -> float:
    """Return the mean of a column, or NaN if it failed for an utterance whose input was scored.

    A mean without those would favour a setting that silences the hard ones.
    """
    before = f"{objective.partition('_')[0]}_before"
    lost = any(row.get(objective) is None and row.get(before) is not None for row in rows)
    return math.nan if lost else mean_score(rows, objective).mean


def is_minimised(objective: str) -> bool:
    """Whether a lower value of this column is better."""
    return objective == "wer_after"


def _by_utterance(rows: Sequence[Row], column: str) -> dict[str, _Observation]:
    """Average each utterance's rows: its scores at several SNRs are no independent samples.

    Error rates are weighted by their words, so that every word counts the same.
    """
    groups = defaultdict(list)
    for row in rows:
        if row.get(column) is not None:
            weight = row.get("words", 1) if column.startswith("wer_") else 1
            groups[row["file"]].append((row[column], weight))
    return {name: _Observation(*np.mean(group, axis=0)) for name, group in groups.items()}


def _estimate(observations: Mapping[str, _Observation]) -> Estimate:
    """The variance is a ratio estimator's, which for equal weights is the usual s² / n."""
    count = len(observations)
    if not count:
        return Estimate(math.nan, math.nan, 0)
    values, weights = np.array(list(observations.values())).T
    shares = weights / weights.sum()
    mean = float(shares @ values)
    if count == 1:
        return Estimate(mean, math.nan, 1)
    variance = count / (count - 1) * np.square(shares * (values - mean)).sum()
    return Estimate(mean, t_quantile(count - 1) * math.sqrt(variance), count)


@cache
def t_quantile(degrees: int) -> float:
    """Return the t within which 95 % of Student's distribution lies. SciPy is no dependency.

    With t = √ν tan θ, the density of θ is proportional to cos^(ν-1) θ, which is easy to sum.

    >>> [round(t_quantile(degrees), 3) for degrees in (1, 19, 10_000)]
    [12.706, 2.093, 1.96]
    """
    edges = np.linspace(0, math.pi / 2, _INTEGRATION_STEPS + 1)
    masses = np.cos((edges[:-1] + edges[1:]) / 2) ** (degrees - 1)
    cumulative = np.r_[0, masses.cumsum()] / masses.sum()
    return math.sqrt(degrees) * math.tan(np.interp(_CONFIDENCE, cumulative, edges))
