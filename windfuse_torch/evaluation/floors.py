"""Keeps the means of all systems over the same clips, so that none gains by failing on some."""

from collections.abc import Iterable, Sequence

from windfuse_torch.evaluation.results import Row, metrics_of
from windfuse_torch.metrics.scores import FLOORS, gain


def at_floor(row: Row, metric: str) -> Row:
    """Return the row of an output that could not be scored, with the metric's worst value."""
    floored = row | {f"{metric}_after": FLOORS[metric]}
    if (before := row.get(f"{metric}_before")) is not None:
        floored[f"{metric}_gain"] = gain(metric, before, FLOORS[metric])
    return floored | {"floored": " ".join([*row.get("floored", "").split(), metric])}


def count_floored(rows: Iterable[Row], metric: str) -> int:
    """Count the utterances that enter a metric's mean with its floor."""
    counted = (row for row in rows if row.get(f"{metric}_after") is not None)
    return len({row["file"] for row in counted if metric in row.get("floored", "").split()})


def on_same_clips(systems: Sequence[list[Row]]) -> list[list[Row]]:
    """Blank in all systems' rows each score that one lacks, as where a metric has no floor.

    A system with no score at all in a metric has no mean to compare, and takes none away.
    """
    systems = [[dict(row) for row in rows] for rows in systems]
    every_row = [row for rows in systems for row in rows]
    for metric in metrics_of(every_row):
        column = f"{metric}_after"
        scored = [rows for rows in systems if any(row.get(column) is not None for row in rows)]
        lacking = {row["file"] for rows in scored for row in rows if row.get(column, 0) is None}
        for row in (row for row in every_row if row["file"] in lacking):
            for stage in ("before", "after", "gain"):
                if f"{metric}_{stage}" in row:
                    row[f"{metric}_{stage}"] = None
    return systems
