"""From the jobs in a sweep's folder to results.csv, a table, figures and a page."""

import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from windfuse_torch.errors import WindFuseError
from windfuse_torch.evaluation.metrics import DIGITS, LABELS
from windfuse_torch.evaluation.opinion import MOS_NOTE
from windfuse_torch.evaluation.results import (
    EXCERPT_SECONDS,
    MOST_EXAMPLES,
    SOUNDS_FILE,
    Row,
    read_jobs,
    read_sounds,
    spread,
)
from windfuse_torch.evaluation.summary import AXES, describe, gain_figure, gain_table
from windfuse_torch.evaluation.sweep import OPTIONAL_SETTINGS
from windfuse_torch.reporting.figures import save_figure
from windfuse_torch.reporting.page import PAGE_FILE, Example, write_page
from windfuse_torch.reporting.tables import format_table, printable, write_csv

_ALWAYS_LISTED = ("method", "solver", "lambda", "eta", "snr")
_ORIGINS = {
    "contact": "Contact channel",
    "noise": "Wind",
    "others": "Further microphones",
    "background": "Background",
    "talker": "Second talker",
    "text": "WER is the share of words that Whisper gets wrong, before and after. Its reference",
}
# These keep the page small, however large the sweep.
_MOST_JOBS_HEARD, _MOST_TABLE_ROWS, _MOST_FAILURES = 6, 500, 20


class Report(NamedTuple):
    text: str
    failed_jobs: list[str]

    def show(self) -> int:
        """Print the report, and return the exit status."""
        print(self.text)
        for failure in self.failed_jobs:
            print(f"windfuse: {printable(failure)}", file=sys.stderr)
        return int(bool(self.failed_jobs))


def build_report(folder: Path) -> Report:
    jobs, failed = read_jobs(folder)
    if not jobs:
        return Report("No job finished.", failed)
    configs = {name: _settings(job["config"]) for name, job in jobs.items()}
    keys = list(dict.fromkeys(key for config in configs.values() for key in config))
    values = {key: {config.get(key) for config in configs.values()} for key in keys}
    varied = [key for key in keys if len(values[key]) > 1]
    in_use = [key for key, default in OPTIONAL_SETTINGS.items() if values[key] != {default}]
    rows = []
    for name, job in jobs.items():
        settings = {key: configs[name].get(key) for key in (*_ALWAYS_LISTED, *varied, *in_use)}
        rows += [{"job": name, **settings, **row, "version": job["version"]} for row in job["rows"]]
    write_csv(folder / "results.csv", rows)
    figures = {axis: folder / f"{axis}.png" for axis in AXES if axis in varied}
    for axis, path in figures.items():
        save_figure(gain_figure(rows, axis, varied), path)
    table = gain_table(rows, varied or ["method"])
    examples, damage = _examples(folder, jobs, varied or ["method"])
    notes = _notes(rows, demo=None in values["data"]) + damage
    unlisted = {*varied, "output", *(OPTIONAL_SETTINGS.keys() - in_use)}
    shared = describe((key, next(iter(values[key]))) for key in keys if key not in unlisted)
    write_page(
        folder / PAGE_FILE,
        "Sweep report",
        table[: 1 + _MOST_TABLE_ROWS],
        [*_page_notes(len(table) - 1, bool(examples), failed), *notes, f"All jobs: {shared}."],
        {f"Gains over {AXES[axis]}": path for axis, path in figures.items()},
        examples,
    )
    written = (folder / "results.csv", *figures.values(), folder / PAGE_FILE)
    lines = map(printable, [*notes, *(f"Wrote {path}" for path in written)])
    return Report("\n".join([format_table(table), *lines]), failed)


def _settings(config: Row) -> Row:
    """Fill in what the job's release or config file lacked, and spell lists as text."""
    whole = config | {key: value for key, value in OPTIONAL_SETTINGS.items() if key not in config}
    return {key: _plain(value) for key, value in whole.items()}


def _plain(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _notes(rows: list[Row], demo: bool) -> list[str]:
    notes = []
    if demo:
        notes.append("This is only a demo, on synthetic speech. Pass data=PATH for real results.")
    for part, name in _ORIGINS.items():
        if origins := sorted({row.get(f"{part}_origin", "") for row in rows} - {""}):
            notes.append(f"{name}: {'; '.join(origins)}.")
    if any("talker_origin" in row for row in rows):
        notes.append(
            "The reference is the wearer alone, so a talker who is kept lowers the scores."
        )
    if any(row.get("mos_gain") is not None for row in rows):
        notes.append(MOS_NOTE)
    reasons: dict[str, str] = {}
    for row in rows:
        _, *found = re.split(rf"(?:^|; )({'|'.join(LABELS)}) (?:before|after): ", row["failures"])
        for metric, reason in zip(found[::2], found[1::2], strict=True):
            reasons.setdefault(LABELS[metric], reason)
    return notes + [
        f"{metric} is left out of the means where it failed. The first reason: {reason}"
        for metric, reason in reasons.items()
    ]


def _page_notes(table_rows: int, has_examples: bool, failed: list[str]) -> list[str]:
    notes = [
        "Gains over the noisy acoustic channel: the mean ± standard deviation of n utterances. "
        "The last column is run time per second of audio."
    ]
    if table_rows > _MOST_TABLE_ROWS:
        notes.append(f"These are the first {_MOST_TABLE_ROWS} of {table_rows} rows of the table.")
    if has_examples:
        notes.append(
            f"Examples play up to {EXCERPT_SECONDS} s; their scores are for the whole utterance. "
            "To hear a job that is not here, run windfuse report on its folder."
        )
    else:
        notes.append("There is no sound to play: the jobs stored none.")
    notes += failed[:_MOST_FAILURES]
    if len(failed) > _MOST_FAILURES:
        notes.append(f"{len(failed) - _MOST_FAILURES} more jobs failed.")
    return notes


def _examples(
    folder: Path, jobs: dict[str, Row], keys: Sequence[str]
) -> tuple[list[Example], list[str]]:
    """Return examples from all over the sweep, by utterance, and a line on each damaged file."""
    names = [name for name in jobs if (folder / name / SOUNDS_FILE).exists()]
    names = [names[index] for index in spread(len(names), _MOST_JOBS_HEARD)]
    examples, damage = [], []
    for name in names:
        rows, config = jobs[name]["rows"], _settings(jobs[name]["config"])
        try:
            excerpts = list(read_sounds(folder / name, len(rows)).items())
        except WindFuseError as error:
            damage.append(str(error))
            continue
        settings = describe((key, config.get(key)) for key in keys)
        details = settings if name == "." else f"Job {name}: {settings}"
        for index in spread(len(excerpts), MOST_EXAMPLES // len(names)):
            number, sounds = excerpts[index]
            captions = _scores(rows[number], "before"), _scores(rows[number], "after"), ""
            examples.append(Example(rows[number]["file"], details, sounds, captions))
    return sorted(examples, key=lambda example: example.name), damage


def _scores(row: Row, stage: str) -> str:
    measured = {metric: row.get(f"{metric}_{stage}") for metric in LABELS}
    return ", ".join(
        f"{LABELS[metric]} {value:.{DIGITS[metric]}f}"
        for metric, value in measured.items()
        if value is not None
    )
