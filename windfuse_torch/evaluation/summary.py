"""A sweep's mean gains, as a table and as figures."""

import math
import statistics
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

from windfuse_torch.evaluation.metrics import DIGITS, LABELS
from windfuse_torch.evaluation.results import Row
from windfuse_torch.reporting.tables import printable

AXES = {
    "lambda": "λ",
    "eta": "η",
    "snr": "SNR (dB)",
    "background_snr": "background SNR (dB)",
    "talker_snr": "second talker's SNR (dB)",
    "clipping": "share of samples clipped",
}


def _label(value: Any) -> str:
    if value is None:
        return "null"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


def describe(settings: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(f"{key}={_label(value)}" for key, value in settings)


def _grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _gain(rows: Sequence[Row], metric: str) -> tuple[float, float]:
    """Return the mean and standard deviation of what was measured."""
    values = [value for row in rows if (value := row.get(f"{metric}_gain")) is not None]
    mean = statistics.fmean(values) if values else math.nan
    return mean, statistics.stdev(values) if len(values) > 1 else 0.0


def _error_rate(rows: Sequence[Row], stage: str) -> float:
    """Every word counts the same, whatever the length of its utterance."""
    heard = [row for row in rows if row.get("words")]
    return statistics.fmean([row[f"wer_{stage}"] for row in heard], [row["words"] for row in heard])


def _gain_cell(rows: Sequence[Row], metric: str) -> str:
    (mean, spread), digits, key = _gain(rows, metric), DIGITS[metric], f"{metric}_gain"
    words = [] if math.isnan(mean) else [f"{mean:+.{digits}f} ± {spread:.{digits}f}"]
    if words and metric == "wer":
        words = [f"{_error_rate(rows, 'before'):.1f} to {_error_rate(rows, 'after'):.1f}"]
    left_out = {
        "failed": sum(key in row and row[key] is None for row in rows),
        "not measured": sum(key not in row for row in rows),
    }
    return " ".join(words + [f"({count} {why})" for why, count in left_out.items() if count])


def gain_table(rows: list[Row], keys: Sequence[str]) -> list[list[str]]:
    metrics = [metric for metric in LABELS if any(f"{metric}_gain" in row for row in rows)]
    heads = ["WER %" if metric == "wer" else f"{LABELS[metric]} gain" for metric in metrics]
    table = [[*keys, "n", *heads, "s per s"]]
    for values, group in _grouped(rows, keys).items():
        gains = [_gain_cell(group, metric) for metric in metrics]
        run, audio = (sum(row[key] for row in group) for key in ("run_seconds", "audio_seconds"))
        table.append([*map(_label, values), str(len(group)), *gains, f"{run / audio:.3f}"])
    return table


def gain_figure(rows: list[Row], axis: str, varied: Sequence[str]) -> Figure:
    """Draw a line per method or other named setting, pooling the other numeric axes."""
    named = [key for key in varied if key not in AXES]
    pooled = [key for key in varied if key in AXES and key != axis]
    if not named:
        named, pooled = pooled[:1], pooled[1:]
    metrics = ["pesq", "stoi", *([] if math.isnan(_gain(rows, "mos")[0]) else ["mos"])]
    figure, lines = Figure((4 + 3 * len(metrics), 4), layout="constrained"), _grouped(rows, named)
    # An SNR of null adds nothing, so it lies beyond the highest.
    positions = sorted({row[axis] for row in rows}, key=lambda x: math.inf if x is None else x)
    for axes, metric in zip(figure.subplots(1, len(metrics)), metrics, strict=True):
        for number, (values, line) in enumerate(lines.items()):
            points = _grouped(line, [axis])
            means, spreads = zip(
                *(_gain(points.get((each,), []), metric) for each in positions), strict=True
            )
            offset = 0.3 * (number - (len(lines) - 1) / 2) / len(lines)
            name = textwrap.fill(describe(zip(named, values, strict=True)), 40, max_lines=6)
            places = [index + offset for index in range(len(positions))]
            axes.errorbar(places, means, spreads, marker="o", capsize=3, elinewidth=0.8, label=name)
        axes.set_xticks(range(len(positions)), map(_label, positions))
        axes.set(xlabel=AXES[axis], ylabel=f"{LABELS[metric]} improvement")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.grid(alpha=0.3)
    if named:
        legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        for text in legend.get_texts():
            text.set_parse_math(False)  # A path may hold dollar signs.
    over = " and ".join(["utterances", *pooled])
    figure.suptitle(f"Mean and standard deviation over {over}")
    return figure
