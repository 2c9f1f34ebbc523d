"""A sweep's means and intervals, a row for each setting: summary.csv and the printed tables."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from windfuse_torch.evaluation.floors import count_floored
from windfuse_torch.evaluation.intervals import Estimate, mean_score, speaker_count
from windfuse_torch.evaluation.report.baselines import Config, find_baseline, mixture_of
from windfuse_torch.evaluation.report.grouping import Setting, by_mixture
from windfuse_torch.evaluation.results import Row, metrics_of, pesq_modes
from windfuse_torch.metrics.scores import LABELS, digits_for
from windfuse_torch.reporting.tables import Table, printable

_STAGES = ("before", "after", "gain")
NO_EFFECT = "–"  # Stands in a table for a setting that the row's job ignores.
TIME_HEAD = "s per s"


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
    return metrics_of((row for each in settings for row in each.rows), stage)


def metric_title(metric: str, settings: Sequence[Setting], kind: str = "") -> str:
    """Return a title such as "PESQ gain (WB)". Where the modes differ, each cell names its own."""
    modes = pesq_modes(row for each in settings for row in each.rows) if metric == "pesq" else ()
    mode = [f"({each.upper()})" for each in modes if len(modes) == 1]
    name = "WER %" if metric == "wer" else LABELS.get(metric, printable(metric))
    return " ".join(filter(None, [name, kind, *mode]))


def improvements(rows: list[Row]) -> str:
    """Return one job's mean gains, as a line for its log."""
    gains = []
    for metric in metrics_of(rows, "gain"):
        column = f"{metric}_gain"
        mean = _cell(mean_score(rows, column)._replace(margin=math.nan), metric, "+")
        title = metric_title(metric, [Setting({}, {}, rows)], "improvement")
        gains.append(f"{title} {_marked(mean, rows, column)}")
    return ", ".join(gains)


def summary_rows(
    settings: Sequence[Setting], columns: Sequence[str], keys: Sequence[str]
) -> list[Row]:
    """Return the rows of summary.csv, with the settings in `columns`. `keys` name a baseline."""
    stages = {stage: measured_metrics(settings, stage) for stage in _STAGES}
    rows = []
    for setting in settings:
        speakers = speaker_count(setting.rows)
        row = {key: setting.shown.get(key) for key in columns} | {"n": setting.utterances}
        row["speakers"] = speakers or None
        row["intervals_over"] = "speakers" if speakers > 1 else "clips"
        if modes := pesq_modes(setting.rows):
            row["pesq_mode"] = " ".join(sorted(modes))
        for metric in stages["after"]:
            for stage in (stage for stage in _STAGES if metric in stages[stage]):
                column = f"{metric}_{stage}"
                row |= _columns(column, mean_score(setting.rows, column))
            row[f"{metric}_floored"] = count_floored(setting.rows, metric)
        if setting.baseline:
            own = setting.named(keys)
            row["baseline"] = describe(
                each for each in setting.baseline.named(keys) if each not in own
            )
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
    return [label(setting.shown[key]) if key in setting.shown else NO_EFFECT for key in keys]


def _cell(estimate: Estimate, metric: str, sign: str = "") -> str:
    """Return "mean ± margin". One utterance has no margin, and none has no mean."""
    digits = digits_for(metric, max(abs(estimate.mean), estimate.margin))
    mean = "" if math.isnan(estimate.mean) else f"{estimate.mean:{sign}z.{digits}f}"
    return mean if math.isnan(estimate.margin) else f"{mean} ± {estimate.margin:.{digits}f}"


def _marked(cell: str, rows: Sequence[Row], column: str, with_mode: bool = False) -> str:
    """Add how many utterances have no score of their own, and PESQ's mode if it is wanted."""
    metric, _, stage = column.rpartition("_")
    counts = {
        "at floor": 0 if stage == "before" else count_floored(rows, metric),
        "left out": len({row["file"] for row in rows if row.get(column, 0) is None}),
        "not measured": len({row["file"] for row in rows if column not in row}),
    }
    marks = [f"{count} {why}" for why, count in counts.items() if count]
    if with_mode and metric == "pesq":
        marks += sorted(mode.upper() for mode in pesq_modes(rows))
    return " ".join([cell, *(f"({mark})" for mark in marks)]).strip()


def _modes_differ(settings: Sequence[Setting]) -> bool:
    return len(pesq_modes(row for each in settings for row in each.rows)) > 1


def _gain_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    metrics = measured_metrics(settings, "gain")
    if not metrics:
        return []
    timed = all("run_seconds" in each.rows[0] for each in settings)
    with_mode = _modes_differ(settings)
    heads = [metric_title(each, settings, "" if each == "wer" else "gain") for each in metrics]
    table = [[*keys, "n", *heads, *([TIME_HEAD] if timed else [])]]
    for setting in settings:
        rows = setting.rows
        cells = [_marked(_gain(rows, each), rows, f"{each}_gain", with_mode) for each in metrics]
        if timed:
            run_seconds = sum(row["run_seconds"] for row in rows)
            cells.append(f"{run_seconds / sum(row['audio_seconds'] for row in rows):.3f}")
        table.append([*_labels(setting, keys), str(setting.utterances), *cells])
    return table


def _gain(rows: Sequence[Row], metric: str) -> str:
    cell = _cell(mean_score(rows, f"{metric}_gain"), metric, "+")
    if cell and metric == "wer":
        before, after = (mean_score(rows, f"wer_{stage}").mean for stage in ("before", "after"))
        return f"{before:.1f} to {after:.1f}"
    return cell


def _score_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    """The settings that share their mixtures stand together, under a row for the noisy input."""
    keys = keys if "method" in keys else ["method", *keys]
    metrics = measured_metrics(settings, "after")
    with_mode = _modes_differ(settings)

    def cells(rows: Sequence[Row], stage: str) -> list[str]:
        columns = {metric: f"{metric}_{stage}" for metric in metrics}
        return [
            _marked(_cell(mean_score(rows, column), metric), rows, column, with_mode)
            for metric, column in columns.items()
        ]

    def noisy_scores(setting: Setting) -> int:
        befores = (row.get(f"{metric}_before") for row in setting.rows for metric in metrics)
        return sum(value is not None for value in befores)

    table = [[*keys, *(metric_title(metric, settings) for metric in metrics)]]
    for group in by_mixture(settings):
        fullest = max(group, key=noisy_scores)
        if noisy_scores(fullest):
            shared = [key for key in mixture_of(fullest.config) if key != "keep"]
            names = {key: label(value) for key, value in fullest.named(shared)}
            names["method"] = "(noisy)"
            table.append([*(names.get(key, "") for key in keys), *cells(fullest.rows, "before")])
        table += [[*_labels(each, keys), *cells(each.rows, "after")] for each in group]
    return table


def _difference_table(settings: Sequence[Setting], keys: Sequence[str]) -> Table:
    metrics = measured_metrics(settings, "after")
    with_mode = _modes_differ(settings)
    table = [[*keys, "n", *(metric_title(metric, settings) for metric in metrics)]]
    for setting in settings:
        if not setting.baseline:
            continue
        both = [*setting.rows, *setting.baseline.rows]
        differences = {metric: setting.difference(metric) for metric in metrics}
        cells = [
            _marked(_cell(difference, metric, "+"), both, f"{metric}_after", with_mode)
            for metric, difference in differences.items()
        ]
        most = max(each.utterances for each in differences.values())
        table.append([*_labels(setting, keys), str(most), *cells])
    return table
