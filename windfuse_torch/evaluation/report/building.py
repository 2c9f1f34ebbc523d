"""From the jobs in a sweep's folder to its CSV files, tables, figures and page."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.report.baselines import baseline_conditions
from windfuse_torch.evaluation.report.grouping import (
    Setting,
    acting_values,
    job_setting,
    merged,
    shown_row,
)
from windfuse_torch.evaluation.report.notes import notes
from windfuse_torch.evaluation.report.plots import figure_axes, gain_figure, is_tied_to
from windfuse_torch.evaluation.report.summary import (
    TIME_HEAD,
    assign_baselines,
    describe,
    summary_rows,
    tables,
)
from windfuse_torch.evaluation.results import (
    EXCERPT_SECONDS,
    MOST_EXAMPLES,
    SOUNDS_FILE,
    Row,
    metrics_of,
    read_jobs,
    read_sounds,
    spread,
)
from windfuse_torch.evaluation.sweep.settings import MIXTURE_KEYS
from windfuse_torch.metrics.scores import LABELS, digits_for
from windfuse_torch.migrations import NEUTRAL_SWEEP_SETTINGS
from windfuse_torch.reporting.figures import save_figure
from windfuse_torch.reporting.latex import write_latex
from windfuse_torch.reporting.page import PAGE_FILE, Example, write_page
from windfuse_torch.reporting.paths import ShortPaths
from windfuse_torch.reporting.tables import format_table, printable, without_column, write_csv

_ALWAYS_LISTED = ("method", "solver", "lambda", "eta", "snr", "mixtures")
_MACHINE_KEYS = ("device", "batch", "workers")  # They may have changed when a sweep was resumed.
# These keep the page small, however large the sweep.
_MOST_JOBS_HEARD = 6
_MOST_TABLE_ROWS = 500
_MOST_FAILURES = 20


class Report(NamedTuple):
    """The text for the terminal, and a line on each job or file that could not be scored."""

    text: str
    failures: list[str]

    def show(self) -> int:
        """Print the report, and return the exit status."""
        print(self.text)
        for failure in self.failures:
            print(f"windfuse: {printable(failure)}", file=sys.stderr)
        return int(bool(self.failures))


def build_report(folder: Path, baseline: str | None = None, speaker: str | None = None) -> Report:
    """Write the report of all jobs under `folder`, by default with their `baseline` and `speaker`.

    The files hold no folder of the user's machine. The failures that are returned name them.
    """
    stored, failures = read_jobs(folder)
    if not stored:
        return Report("No job finished.", failures)
    failures += [line for job in stored.values() for line in job.get("failures", [])]
    paths = ShortPaths()
    paths.file(str(folder.absolute()))
    jobs = {
        name: job_setting(job, paths, speaker or job["config"].get("speaker"))
        for name, job in stored.items()
    }
    values = acting_values(list(jobs.values()))
    varied = [key for key in values if len(values[key]) > 1]
    unset = [
        key for key, value in NEUTRAL_SWEEP_SETTINGS.items() if values.get(key, {value}) == {value}
    ]
    in_use = [key for key in values if key in NEUTRAL_SWEEP_SETTINGS or key.startswith("options.")]
    known = {key for job in jobs.values() for key in job.config}
    wanted = dict.fromkeys((*_ALWAYS_LISTED, *varied, *(key for key in in_use if key not in unset)))
    listed = [key for key in wanted if key in known]

    rows: list[Row] = []
    for name, job in jobs.items():
        columns = {"job": name} | {key: job.shown.get(key) for key in listed}
        version = {"version": stored[name]["version"]}
        rows += [columns | shown_row(row, paths) | version for row in job.rows]
    settings = merged(list(jobs.values()), varied)
    shown = _shown_keys(settings, varied)
    compared_with, on_baselines = _compare(stored, settings, baseline, shown, failures)
    titled = tables(settings, shown, compared_with)
    examples, damage = _examples(folder, jobs, shown, paths)
    remarks = [*notes(stored, settings, shown), *on_baselines]
    shared_remarks = list(map(paths.sentence, remarks))

    written = [folder / name for name in ("results.csv", "summary.csv", "summary.tex")]
    write_csv(written[0], rows)
    write_csv(written[1], summary_rows(settings, listed, shown))
    untimed = {title: without_column(table, TIME_HEAD) for title, table in titled.items()}
    write_latex(written[2], untimed, [*shown, "method"], shared_remarks)
    figures = {}
    for axis, title in figure_axes(settings, shown).items():
        figure = gain_figure(settings, axis, shown)
        figures[f"Results over {title}"] = folder / f"{axis}.png"
        for suffix in ("png", "pdf"):
            written.append(folder / f"{axis}.{suffix}")
            save_figure(figure, written[-1])

    constant = [key for key in values if key not in (*varied, *unset, "output")]
    shared = describe((key, next(iter(values[key]))) for key in constant)
    longest = max(map(len, titled.values())) - 1
    on_page = map(paths.sentence, [*damage, *_page_notes(longest, bool(examples), failures)])
    write_page(
        folder / PAGE_FILE,
        "Sweep report",
        {title: table[: 1 + _MOST_TABLE_ROWS] for title, table in titled.items()},
        [*shared_remarks, *on_page, f"In all jobs where they act: {shared}."],
        figures,
        examples,
    )
    blocks = [f"{title}\n{format_table(table)}\n" for title, table in titled.items()]
    lines = [*remarks, *damage, *(f"Wrote {path}" for path in (*written, folder / PAGE_FILE))]
    return Report("\n".join([*blocks, *map(printable, lines)]), failures)


def _shown_keys(settings: Sequence[Setting], varied: Sequence[str]) -> list[str]:
    """Return the keys that name a setting in tables. A scene stands for the keys that it sets."""
    keys = [key for key in varied if key not in _MACHINE_KEYS]
    if len({tuple(each.named(keys)) for each in settings}) < len(settings):
        keys = list(varied)
    if "scene" not in keys:
        return keys or ["method"]
    implied = [key for key in MIXTURE_KEYS if is_tied_to("scene", key, settings)]
    return ["scene", *(key for key in keys if key not in implied)]


def _compare(
    jobs: Mapping[str, Row],
    settings: Sequence[Setting],
    baseline: str | None,
    keys: Sequence[str],
    failures: list[str],
) -> tuple[str, list[str]]:
    """Assign the baselines, and return their name and any note on them.

    A baseline that no finished job has joins the `failures`, and costs no other table.
    """
    stored = next(filter(None, (job["config"].get("baseline") for job in jobs.values())), None)
    if not (baseline or stored):
        return "", []
    try:
        conditions = baseline_conditions(
            str(baseline or stored), [each.config for each in settings]
        )
    except WindFuseError as error:
        if not baseline:  # As in the folder of a single job.
            return "", [f"The baseline {stored} is not among these jobs."]
        failures.append(str(error))
        return "", []
    example = next(each for each in settings if conditions.items() <= each.config.items())
    name = describe(example.named(list(conditions)))
    if without := assign_baselines(settings, conditions):
        first = describe(without[0].named(keys))
        return name, [
            f"{len(without)} settings, such as {first}, are not compared: "
            f"no job or several with {name} had their mixtures."
        ]
    if not any(each.baseline for each in settings):
        return name, [f"All jobs have {name}, so there is nothing to compare with it."]
    return name, []


def _page_notes(table_rows: int, has_examples: bool, failures: list[str]) -> list[str]:
    lines = ["n counts utterances, and “s per s” is run time per second of audio."]
    if table_rows > _MOST_TABLE_ROWS:
        lines.append(f"The tables show the first {_MOST_TABLE_ROWS} of {table_rows} rows.")
    if has_examples:
        lines.append(
            f"Examples play up to {EXCERPT_SECONDS} s; their scores are for the whole utterance. "
            "To hear a job that is not here, run windfuse report on its folder."
        )
    else:
        lines.append("There is no sound to play: the jobs stored none.")
    lines += failures[:_MOST_FAILURES]
    if len(failures) > _MOST_FAILURES:
        lines.append(f"{len(failures) - _MOST_FAILURES} more jobs failed.")
    return lines


def _examples(
    folder: Path, jobs: Mapping[str, Setting], keys: Sequence[str], paths: ShortPaths
) -> tuple[list[Example], list[str]]:
    """Return examples from all over the sweep, by utterance, and a line on each damaged file."""
    names = [name for name in jobs if (folder / name / SOUNDS_FILE).exists()]
    names = [names[index] for index in spread(len(names), _MOST_JOBS_HEARD)]
    examples = []
    damage = []
    for name in names:
        rows = jobs[name].rows
        try:
            excerpts = list(read_sounds(folder / name, len(rows)).items())
        except WindFuseError as error:
            damage.append(str(error))
            continue
        settings = describe(jobs[name].named(keys))
        details = settings if name == "." else f"Job {name}: {settings}"
        for index in spread(len(excerpts), MOST_EXAMPLES // len(names)):
            number, sounds = excerpts[index]
            captions = _scores(rows[number], "before"), _scores(rows[number], "after"), ""
            file = shown_row(rows[number], paths)["file"]
            examples.append(Example(file, details, sounds, captions))
    return sorted(examples, key=lambda example: example.name), damage


def _scores(row: Row, stage: str) -> str:
    """Return the caption of one sound."""
    measured = {metric: row.get(f"{metric}_{stage}") for metric in metrics_of([row])}
    return ", ".join(
        f"{LABELS.get(metric, metric)} {value:.{digits_for(metric, value)}f}"
        for metric, value in measured.items()
        if value is not None
    )
