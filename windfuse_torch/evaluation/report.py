"""From the jobs in a sweep's folder to results.csv, a table and figures."""

import json
import math
import statistics
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from windfuse_torch.errors import WindFuseError, one_line
from windfuse_torch.evaluation.metrics import DIGITS, LABELS, METRICS
from windfuse_torch.reporting.figures import save_figure
from windfuse_torch.reporting.tables import format_table, write_csv

JOB_FILE = "job.json"
RESULTS_VERSION = 1
_AXES = {"lambda": "λ", "eta": "η", "snr": "SNR (dB)"}
_ALWAYS_LISTED = ("method", "solver", *_AXES)
Row = dict[str, Any]


class Report(NamedTuple):
    text: str
    failed_jobs: list[str]

    def show(self) -> int:
        """Print the report, and return the exit status."""
        print(self.text)
        for failure in self.failed_jobs:
            print(f"windfuse: {failure}", file=sys.stderr)
        return int(bool(self.failed_jobs))


def build_report(folder: Path) -> Report:
    jobs, failed = _read_jobs(folder)
    if not jobs:
        return Report("No job finished.", failed)
    configs = [job["config"] for job in jobs.values()]
    varied = [key for key in configs[0] if len({str(each.get(key)) for each in configs}) > 1]
    rows = []
    for name, job in jobs.items():
        settings = {key: _plain(job["config"].get(key)) for key in (*_ALWAYS_LISTED, *varied)}
        rows += [{"job": name, **settings, **row, "version": job["version"]} for row in job["rows"]]
    write_csv(folder / "results.csv", rows)
    lines = [_summary(rows, varied or ["method"]), *_notes(rows, configs)]
    lines.append(f"Wrote {folder / 'results.csv'}")
    for axis in (key for key in _AXES if key in varied):
        save_figure(_figure(rows, axis, varied), folder / f"{axis}.png")
        lines.append(f"Wrote {folder / axis}.png")
    return Report("\n".join(lines), failed)


def _plain(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _read_jobs(folder: Path) -> tuple[dict[str, Row], list[str]]:
    paths = sorted(folder.rglob(JOB_FILE), key=lambda path: (len(str(path)), path))
    if not paths:
        raise WindFuseError(f"{folder}: holds no sweep results")
    jobs, failed = {}, []
    for path in paths:
        try:
            job = json.loads(path.read_bytes())
            if job["format_version"] > RESULTS_VERSION:
                raise ValueError("it has a newer format; upgrade windfuse_torch")
            error = job["error"]
        except (ValueError, KeyError, TypeError) as damage:
            error = f"cannot read {JOB_FILE}: {one_line(damage)}"
        if error:
            failed.append(f"job {path.parent} failed: {error}")
        else:
            jobs[path.parent.relative_to(folder).as_posix()] = job
    return jobs, failed


def _grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _gain(rows: Sequence[Row], metric: str) -> tuple[float, float, int]:
    """Return the mean and standard deviation of what was measured, and how much was not."""
    values = [row[f"{metric}_gain"] for row in rows if row[f"{metric}_gain"] is not None]
    mean = statistics.fmean(values) if values else math.nan
    return mean, statistics.stdev(values) if len(values) > 1 else 0.0, len(rows) - len(values)


def _label(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _summary(rows: list[Row], keys: Sequence[str]) -> str:
    table = [[*keys, "n", *(f"{LABELS[metric]} gain" for metric in METRICS), "s per s"]]
    for values, group in _grouped(rows, keys).items():
        cells = [*map(_label, values), str(len(group))]
        for metric, digits in DIGITS.items():
            mean, spread, missing = _gain(group, metric)
            measured = "" if math.isnan(mean) else f"{mean:+.{digits}f} ± {spread:.{digits}f} "
            cells.append(measured + (f"({missing} failed)" if missing else ""))
        run, audio = (sum(row[key] for row in group) for key in ("run_seconds", "audio_seconds"))
        table.append([*cells, f"{run / audio:.3f}"])
    return format_table(table)


def _notes(rows: list[Row], configs: list[Row]) -> list[str]:
    notes = []
    if any(config["data"] is None for config in configs):
        notes.append("This is only a demo, on synthetic speech. Pass data=PATH for real results.")
    for part in ("contact", "noise"):
        origins = sorted({row[f"{part}_origin"] for row in rows})
        notes.append(f"{'Contact channel' if part == 'contact' else 'Wind'}: {'; '.join(origins)}.")
    if reason := next((row["failures"] for row in rows if row["failures"]), None):
        notes.append(f"Failed metrics are left out of the means. The first: {reason}")
    return notes


def _figure(rows: list[Row], axis: str, varied: Sequence[str]) -> Figure:
    """Draw a line per method or other named setting, pooling the other numeric axes."""
    named = [key for key in varied if key not in _AXES]
    pooled = [key for key in varied if key in _AXES and key != axis]
    if not named:
        named, pooled = pooled[:1], pooled[1:]
    figure = Figure((10, 4), layout="constrained")
    positions, lines = sorted({row[axis] for row in rows}), _grouped(rows, named)
    for axes, metric in zip(figure.subplots(1, 2), ("pesq", "stoi"), strict=True):
        for number, (values, line) in enumerate(lines.items()):
            points = _grouped(line, [axis])
            means, spreads, _ = zip(
                *(_gain(points.get((each,), []), metric) for each in positions), strict=True
            )
            offset = 0.3 * (number - (len(lines) - 1) / 2) / len(lines)
            label = ", ".join(f"{k}={_label(v)}" for k, v in zip(named, values, strict=True))
            places = [index + offset for index in range(len(positions))]
            axes.errorbar(
                places, means, spreads, marker="o", capsize=3, elinewidth=0.8, label=label
            )
        axes.set_xticks(range(len(positions)), map(_label, positions))
        axes.set(xlabel=_AXES[axis], ylabel=f"{LABELS[metric]} improvement")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.grid(alpha=0.3)
    if named:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    over = " and ".join(["utterances", *pooled])
    figure.suptitle(f"Mean and standard deviation over {over}")
    return figure
