"""From stored jobs to the settings of a report: what tells them apart, and how each is shown."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import Any

from windfuse_torch.evaluation.floors import on_same_clips
from windfuse_torch.evaluation.intervals import Estimate, paired_difference
from windfuse_torch.evaluation.report.baselines import Config, mixture_of
from windfuse_torch.evaluation.results import Row
from windfuse_torch.evaluation.scoring.speakers import named_speaker
from windfuse_torch.evaluation.sweep.settings import MIXTURE_KEYS, REPORT_KEYS
from windfuse_torch.reporting.paths import ShortPaths, is_private


@dataclass(eq=False)
class Setting:
    """A config with its rows, and the setting that it is compared with.

    Attributes:
        config: to compare settings by; a key that the method ignores is None
        shown: for all that is written: only the keys that act, and no private folders
    """

    config: Config
    shown: Config
    rows: list[Row] = field(default_factory=list)
    baseline: "Setting | None" = None

    @property
    def utterances(self) -> int:
        return len({row["file"] for row in self.rows})

    def difference(self, metric: str) -> Estimate:
        theirs = self.baseline.rows if self.baseline else []
        return paired_difference(self.rows, theirs, f"{metric}_after")

    def named(self, keys: Sequence[str]) -> list[tuple[str, Any]]:
        """Return those of the keys that act, with their values."""
        return [(key, self.shown[key]) for key in keys if key in self.shown]


def job_setting(job: Row, paths: ShortPaths, speaker: str | None) -> Setting:
    """Return one job as a setting. `speaker` is a regular expression, if one was given."""
    whole = {key: value for key, value in job["config"].items() if key not in REPORT_KEYS}
    unheard = () if "wer_after" in job["rows"][0] else ("asr", "transcripts", "language")
    ignored = {*job["ignored"], *unheard}
    config = {
        key: None if key in ignored and key not in MIXTURE_KEYS else _hashable(value)
        for key, value in whole.items()
    }
    short = {key: _hashable(paths.setting(key, value)) for key, value in whole.items()}
    paths.setting("enhanced", job.get("enhanced"))  # The notes of `windfuse score` name it.
    rows = list(job["rows"])
    for index, row in enumerate(rows if speaker else []):
        who = named_speaker(str(speaker), row.get("name") or PureWindowsPath(row["file"]).stem)
        rows[index] = row | {"speaker": who, "speaker_origin": "the names"}
    return Setting(config, {key: short[key] for key in short if key not in ignored}, rows)


def _hashable(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def acting_values(jobs: Sequence[Setting]) -> dict[str, set[Any]]:
    """Return each key's values where it acts. A job that lacks a key has None."""
    keys = dict.fromkeys(key for job in jobs for key in job.shown)
    return {
        key: {job.shown.get(key) for job in jobs if key in job.shown or key not in job.config}
        for key in keys
    }


def merged(jobs: Sequence[Setting], varied: Sequence[str]) -> list[Setting]:
    """Pool the jobs that differ in nothing that acts, and hold each mixture to the same clips."""
    by_values: dict[tuple[Any, ...], Setting] = {}
    for job in jobs:
        setting = by_values.setdefault(tuple(job.named(varied)), Setting(job.config, job.shown))
        setting.rows += job.rows
    settings = list(by_values.values())
    for group in by_mixture(settings):
        for setting, rows in zip(group, on_same_clips([each.rows for each in group]), strict=True):
            setting.rows = rows
    return settings


def by_mixture(settings: Sequence[Setting]) -> list[list[Setting]]:
    """Return the groups of settings that got the same noisy sound."""
    groups = defaultdict(list)
    for setting in settings:
        groups[tuple(mixture_of(setting.config).values())].append(setting)
    return list(groups.values())


def shown_row(row: Mapping[str, Any], paths: ShortPaths) -> Row:
    """Return a row without private folders."""
    file = row["file"]
    if is_private(file):
        file = "./" + paths.file(file, 1 + row.get("name", "").count("/"))
    return {**row, "file": file, "failures": paths.sentence(row["failures"])}
