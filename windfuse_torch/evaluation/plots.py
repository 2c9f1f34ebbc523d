"""A sweep's figures: mean gains with their 95 % intervals, over each setting that varied."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from windfuse_torch.evaluation.intervals import mean_score
from windfuse_torch.evaluation.metrics import LABELS
from windfuse_torch.evaluation.results import Row
from windfuse_torch.evaluation.summary import Setting, describe, label, measured_metrics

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


def figure_axes(varied: Sequence[str]) -> dict[str, str]:
    """Return the keys that get a figure, with their titles: the numeric ones, or else a name."""
    numeric = {key: title for key, title in _NUMERIC_AXES.items() if key in varied}
    return numeric or {key: key for key in [key for key in _NAMED_AXES if key in varied][:1]}


def gain_figure(settings: Sequence[Setting], axis: str, varied: Sequence[str]) -> Figure:
    """Draw a line for each method or other named setting, pooling the other numeric keys.

    Without scores of the noisy input, it shows the scores themselves.
    """
    named = [key for key in varied if key not in _NUMERIC_AXES and key != axis]
    numeric = [key for key in varied if key in _NUMERIC_AXES and key != axis]
    tied = [key for key in numeric if is_tied_to(axis, key, settings)]
    pooled = [key for key in numeric if key not in tied]
    if not named:
        named, pooled = pooled[:1], pooled[1:]
    lines: dict[tuple[Any, ...], dict[Any, list[Row]]] = {}
    for setting in settings:
        line = lines.setdefault(tuple(setting.config.get(key) for key in named), {})
        line.setdefault(setting.config.get(axis), []).extend(setting.rows)

    stage = "gain" if measured_metrics(settings, "gain") else "after"
    has_mos = any(row.get(f"mos_{stage}") is not None for each in settings for row in each.rows)
    metrics = ["pesq", "stoi", *(["mos"] if has_mos else [])]
    values = list(dict.fromkeys(setting.config.get(axis) for setting in settings))
    if axis in _NUMERIC_AXES:  # An SNR or a limit of null lies beyond the highest.
        values.sort(key=lambda value: math.inf if value is None else value)
    to_scale = axis in _NUMERIC_AXES and len(values) > _MOST_TICKS and None not in values
    line_style = "-" if axis in _NUMERIC_AXES and not tied else "none"

    figure = Figure((4 + 3 * len(metrics), 4), layout="constrained")
    for axes, metric in zip(figure.subplots(1, len(metrics)), metrics, strict=True):
        for number, (names, line) in enumerate(lines.items()):
            points = [mean_score(line.get(value, []), f"{metric}_{stage}") for value in values]
            offset = _LINES_WIDTH * (number - (len(lines) - 1) / 2) / len(lines)
            axes.errorbar(
                values if to_scale else [index + offset for index in range(len(values))],
                [point.mean for point in points],
                [point.margin for point in points],
                marker=_MARKERS[number % len(_MARKERS)],  # For a paper that is printed in grey.
                linestyle=line_style,
                capsize=3,
                elinewidth=0.8,
                label=textwrap.fill(describe(zip(named, names, strict=True)), 40, max_lines=6),
            )
        _mark_values(axes, values, to_scale)
        quantity = f"{LABELS[metric]} improvement" if stage == "gain" else LABELS[metric]
        axes.set(xlabel=_NUMERIC_AXES.get(axis, axis), ylabel=quantity)
        if stage == "gain":
            axes.axhline(0, color="black", linewidth=0.6)
        axes.grid(alpha=0.3)
    if named:
        legend = figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        for text in legend.get_texts():
            text.set_parse_math(False)  # A path may hold dollar signs.
    title = "Mean and 95 % interval over utterances"
    title += f", averaged over {' and '.join(pooled)}" if pooled else ""
    title += f"; {' and '.join(tied)} changed too" if tied else ""
    figure.suptitle(title)
    return figure


def is_tied_to(axis: str, key: str, settings: Sequence[Setting]) -> bool:
    """Whether `key` has one value for each value of `axis`, so that they form no grid."""
    pairs = {(each.config.get(axis), each.config.get(key)) for each in settings}
    return len(pairs) == len({value for value, _ in pairs})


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
