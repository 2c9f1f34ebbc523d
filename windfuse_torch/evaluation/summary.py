"""A sweep's means and intervals, a row for each setting: summary.csv and the printed tables."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from windfuse_torch.evaluation.baselines import Config, find_baseline, mixture_of
from windfuse_torch.evaluation.intervals import Estimate, mean_score, paired_difference
from windfuse_torch.evaluation.metrics import DIGITS, LABELS
from windfuse_torch.evaluation.results import Row
from windfuse_torch.reporting.tables import Table, printable

_STAGES = ("before", "after", "gain")


@dataclass(eq=False)
class Setting:
    """A config with its rows of results.csv, and the setting that it is compared with."""

    config: Config
    rows: list[Row] = field(default_factory=list)
    baseline: "Setting | None" = None

    def difference(self, metric: str) -> Estimate:
        theirs = self.baseline.rows if self.baseline else []
        return paired_difference(self.rows, theirs, f"{metric}_after")


def label(value: Any) -> str:
    """Spell a setting's value for a table or a legend."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


def describe(settings: Iterable[tuple[str, Any]]) -> str:
    """Return config keys and their values as "key=value, key=value"."""
    return ", ".join(f"{key}={label(value)}" for key, value in settings)


def assign_baselines(settings: Sequence[Setting], conditions: Config) -> list[Setting]:
    """Give each setting its baseline, and return those for which no single one fits."""
    candidates = [
        each
        for each in settings
        if all(each.config.get(key) == value for key, value in conditions.items())
    ]
    configs = [each.config for each in candidates]
    without = []
    for setting in settings:
        if setting in candidates:
            continue
        index = find_baseline(setting.config, conditions, configs)
        if index is None:
            without.append(setting)
        else:
            setting.baseline = candidates[index]
    return without


def measured_metrics(settings: Sequence[Setting], stage: str) -> list[str]:
    """Return the metrics that any row has a column for at this stage."""
    columns = {column for each in settings for row in each.rows for column in row}
    return [metric for metric in LABELS if f"{metric}_{stage}" in columns]


def summary_rows(
    settings: Sequence[Setting], columns: Sequence[str], keys: Sequence[str]
) -> list[Row]:
    """Return the rows of summary.csv, with the settings in `columns`. `keys` name a baseline."""
    stages = {stage: measured_metrics(settings, stage) for stage in _STAGES}
    rows = []
    for setting in settings:
        row = {key: setting.config.get(key) for key in columns} | {"n": len(setting.rows)}
        for metric in stages["after"]:
            for stage in (stage for stage in _STAGES if metric in stages[stage]):
                column = f"{metric}_{stage}"
                row |= _columns(column, mean_score(setting.rows, column))
        if setting.baseline:
            theirs = setting.baseline.config
            differing = (key for key in keys if theirs.get(key) != setting.config.get(key))
            row["baseline"] = describe((key, theirs.get(key)) for key in differing)
            for metric in stages["after"]:
                row |= _columns(f"{metric}_difference", setting.difference(metric))
        rows.append(row)
    return rows


def _columns(name: str, estimate: Estimate) -> Row:
    return {
        name: estimate.mean,
        f"{name}_low": estimate.low,
        f"{name}_high": estimate.high,
        f"{name}_n": estimate.utterances,
    }


def tables(settings: Sequence[Setting], keys: Sequence[str], baseline: str) -> dict[str, Table]:
    """Return the gains, the scores and the paired differences, by their titles."""
    found = {
        "Gains over the noisy input": _gain_table(settings, keys),
        "Scores": _score_table(settings, keys),
        f"Paired differences from {baseline}": _difference_table(settings, keys),
    }
    return {title: table for title, table in found.items() if len(table) > 1}


def _labels(setting: Setting, keys: Sequence[str]) -> list[str]:
    return [label(setting.config.get(key)) for key in keys]


def _head(metric: str) -> str:
    return "WER %" if metric == "wer" else LABELS[metric]


def _cell(estimate: Estimate, metric: str, sign: str = "") -> str:
    """Return "mean ± margin". One utterance has no margin, and none has no mean."""
    digits = DIGITS[metric]
    mean = "" if math.isnan(estimate.mean) else f"{estimate.mean:{sign}.{digits}f}"
    return mean if math.isnan(estimate.margin) else f"{mean} ± {estimate.margin:.{digits}f}"


def _with_omissions(cell: str, rows: Sequence[Row], column: str) -> str:
    left_out = {
        "failed": sum(column in row and row[column] is None for row in rows),
        "not measured": sum(column not in row for row in rows),
    }
    return " ".join([cell, *(f"({n} {why})" for why, n in left_out.items() if n)]).strip()


def _gain_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    metrics = measured_metrics(settings, "gain")
    if not metrics:
        return []
    timed = all("run_seconds" in each.rows[0] for each in settings)
    heads = [_head(metric) if metric == "wer" else f"{_head(metric)} gain" for metric in metrics]
    table = [[*keys, "n", *heads, *(["s per s"] if timed else [])]]
    for setting in settings:
        cells = [_gain_cell(setting.rows, metric) for metric in metrics]
        if timed:
            run_seconds = sum(row["run_seconds"] for row in setting.rows)
            cells.append(f"{run_seconds / sum(row['audio_seconds'] for row in setting.rows):.3f}")
        table.append([*_labels(setting, keys), str(len(setting.rows)), *cells])
    return table


def _gain_cell(rows: Sequence[Row], metric: str) -> str:
    cell = _cell(mean_score(rows, f"{metric}_gain"), metric, "+")
    if cell and metric == "wer":
        before, after = (mean_score(rows, f"wer_{stage}").mean for stage in ("before", "after"))
        cell = f"{before:.1f} to {after:.1f}"
    return _with_omissions(cell, rows, f"{metric}_gain")


def _score_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    """The settings that share their mixtures stand together, under a row for the noisy input."""
    keys = keys if "method" in keys else ["method", *keys]
    metrics = measured_metrics(settings, "after")

    def cells(rows: Sequence[Row], stage: str) -> list[str]:
        columns = {metric: f"{metric}_{stage}" for metric in metrics}
        return [
            _with_omissions(_cell(mean_score(rows, column), metric), rows, column)
            for metric, column in columns.items()
        ]

    def noisy_scores(setting: Setting) -> int:
        befores = (row.get(f"{metric}_before") for row in setting.rows for metric in metrics)
        return sum(value is not None for value in befores)

    by_mixture: dict[tuple[Any, ...], list[Setting]] = {}
    for setting in settings:
        by_mixture.setdefault(tuple(mixture_of(setting.config).values()), []).append(setting)
    table = [[*keys, *map(_head, metrics)]]
    for group in by_mixture.values():
        fullest = max(group, key=noisy_scores)
        if noisy_scores(fullest):
            shared = mixture_of(fullest.config).keys() - {"keep"}
            names = {key: label(fullest.config.get(key)) for key in shared} | {"method": "(noisy)"}
            table.append([*(names.get(key, "") for key in keys), *cells(fullest.rows, "before")])
        table += [[*_labels(each, keys), *cells(each.rows, "after")] for each in group]
    return table


def _difference_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    metrics = measured_metrics(settings, "after")
    table = [[*keys, "n", *map(_head, metrics)]]
    for setting in (each for each in settings if each.baseline):
        differences = [setting.difference(metric) for metric in metrics]
        most = max(each.utterances for each in differences)
        cells = [
            _cell(each, metric, "+")
            + ("" if each.utterances == most else f" (n={each.utterances})")
            for metric, each in zip(metrics, differences, strict=True)
        ]
        table.append([*_labels(setting, keys), str(most), *map(str.strip, cells)])
    return table
