"""A sweep's figures: mean gains with their 95 % intervals, over each setting that varied."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from windfuse_torch.evaluation.intervals import mean_score, speaker_count
from windfuse_torch.evaluation.report.grouping import Setting
from windfuse_torch.evaluation.report.summary import describe, label, measured_metrics, metric_title
from windfuse_torch.evaluation.results import Row

_NUMERIC_AXES = {
    "lambda": "λ",
    "eta": "η",
    "snr": "SNR (dB)",
    "background_snr": "background SNR (dB)",
    "talker_snr": "second talker's SNR (dB)",
    "clipping": "share of samples clipped",
    "max_attenuation": "maximum attenuation (dB)",
    "frame": "frame (samples)",
}
_NAMED_AXES = ("scene", "method", "model")
_MOST_TICKS = 8  # With more values, as from a search, each stands at its place on a scale.
_LOG_SCALE_RATIO = 30  # Of the highest value to the lowest.
_LINES_WIDTH = 0.3  # The share of a tick's room over which the lines are spread.
_LONGEST_LEVEL_LABEL = 8  # Characters; longer tick labels are slanted.
_MARKERS = "osD^v<>PX*"
_LEVEL = object()  # The place on an axis of a setting that ignores it.


def figure_axes(settings: Sequence[Setting], varied: Sequence[str]) -> dict[str, str]:
    """Return the keys that get a figure, with their titles: the numeric ones, or else a name."""
    numeric = _numeric_axes(settings, varied)
    return numeric or {key: key for key in [key for key in _NAMED_AXES if key in varied][:1]}


def _numeric_axes(settings: Sequence[Setting], varied: Sequence[str]) -> dict[str, str]:
    options = {
        key: key.removeprefix("options.")
        for key in varied
        if re.fullmatch(r"options\.\w+", key)  # It becomes the name of a file.
        and all(type(each.shown.get(key, 0)) in (int, float) for each in settings)
    }
    return {key: title for key, title in _NUMERIC_AXES.items() if key in varied} | options


def gain_figure(settings: Sequence[Setting], axis: str, varied: Sequence[str]) -> Figure:
    """Draw a line for each method or other named setting, pooling the other numeric keys.

    One that ignores the axis is a level band. Without scores of the noisy input, the figure shows
    the scores themselves.
    """
    numeric = _numeric_axes(settings, varied)
    named = [key for key in varied if key not in numeric and key != axis]
    others = [key for key in varied if key in numeric and key != axis]
    on_axis = [each for each in settings if axis in each.shown]
    tied = [key for key in others if is_tied_to(axis, key, on_axis)]
    pooled = [key for key in others if key not in tied]
    if not named:
        named, pooled = pooled[:1], pooled[1:]
    lines: dict[str, dict[Any, list[Row]]] = {}
    for setting in settings:
        line = lines.setdefault(describe(setting.named(named)), {})
        line.setdefault(setting.shown.get(axis, _LEVEL), []).extend(setting.rows)

    stage = "gain" if measured_metrics(settings, "gain") else "after"
    metrics = _drawn_metrics(settings, stage)
    values = list(dict.fromkeys(setting.shown[axis] for setting in on_axis))
    if axis in numeric:  # An SNR or a limit of null lies beyond the highest.
        values.sort(key=lambda value: math.inf if value is None else value)
    to_scale = axis in numeric and len(values) > _MOST_TICKS and None not in values
    line_style = "-" if axis in numeric and not tied else "none"

    figure = Figure((4 + 3 * len(metrics), 4), layout="constrained")
    panels = figure.subplots(1, len(metrics), squeeze=False)[0]
    for axes, metric in zip(panels, metrics, strict=True):
        column = f"{metric}_{stage}"
        for number, (name, line) in enumerate(lines.items()):
            style: dict[str, Any] = {"color": f"C{number}"}
            style["label"] = textwrap.fill(name, 40, max_lines=6)
            if _LEVEL in line:
                level = mean_score(line[_LEVEL], column)
                axes.axhline(level.mean, linestyle="--", **style)
                axes.axhspan(level.low, level.high, color=style["color"], alpha=0.12, linewidth=0)
            if line.keys() == {_LEVEL}:
                continue
            points = [mean_score(line.get(value, []), column) for value in values]
            offset = _LINES_WIDTH * (number - (len(lines) - 1) / 2) / len(lines)
            axes.errorbar(
                values if to_scale else [index + offset for index in range(len(values))],
                [point.mean for point in points],
                [point.margin for point in points],
                marker=_MARKERS[number % len(_MARKERS)],  # For a paper that is printed in grey.
                linestyle=line_style,
                capsize=3,
                elinewidth=0.8,
                **style,
            )
        _mark_values(axes, values, to_scale)
        quantity = metric_title(metric, settings, "improvement" if stage == "gain" else "")
        axes.set(xlabel=numeric.get(axis, axis), ylabel=quantity)
        if stage == "gain":
            axes.axhline(0, color="black", linewidth=0.6)
        axes.grid(alpha=0.3)
    if named:
        legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        for text in legend.get_texts():
            text.set_parse_math(False)  # A path may hold dollar signs.
    samples = {"speakers" if speaker_count(each.rows) > 1 else "clips" for each in settings}
    title = f"Mean and 95 % interval over {' or '.join(sorted(samples))}"
    title += f", averaged over {' and '.join(pooled)}" if pooled else ""
    title += f"; {' and '.join(tied)} changed too" if tied else ""
    figure.suptitle(title)
    return figure


def _drawn_metrics(settings: Sequence[Setting], stage: str) -> list[str]:
    """Return those that have a value, with SI-SDR and WER only if no other has."""
    rows = [row for each in settings for row in each.rows]
    every = measured_metrics(settings, stage)
    valued = [each for each in every if any(row.get(f"{each}_{stage}") is not None for row in rows)]
    return [each for each in valued if each not in ("sisdr", "wer")] or valued or every


def is_tied_to(axis: str, key: str, settings: Sequence[Setting]) -> bool:
    """Whether `key` has one value for each value of `axis`, so that they form no grid."""
    pairs = {(each.shown.get(axis), each.shown[key]) for each in settings if key in each.shown}
    return 0 < len(pairs) == len({value for value, _ in pairs})


def _mark_values(axes: Axes, values: Sequence[Any], to_scale: bool) -> None:
    if to_scale:
        if values[0] > 0 and values[-1] > _LOG_SCALE_RATIO * values[0]:
            axes.set_xscale("log")
        return
    labels = [textwrap.fill(label(value), 24, max_lines=3) for value in values]
    slanted = max(map(len, labels)) > _LONGEST_LEVEL_LABEL
    style: dict[str, Any] = {"rotation": 30, "horizontalalignment": "right"} if slanted else {}
    axes.set_xticks(range(len(values)), labels, parse_math=False, **style)
    axes.set_xlim(-0.5, len(values) - 0.5)
