"""The settings that all trainings have, and the warning about those that have no effect."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from windfuse_torch.data.sources import Reader, is_named
from windfuse_torch.errors import WindFuseWarning
from windfuse_torch.recordings.corpus import Entry, find_corpus
from windfuse_torch.recordings.parquet import Cell


@dataclass(kw_only=True)
class TrainingSettings:
    """The files in conf/ explain each. A key that only some of them have is null in the others."""

    device: str
    output: str
    contact: Any = None
    columns: list[str] | None
    exclude: list[str]

    @property
    def reader(self) -> Reader:
        """What loads this training's recordings."""
        return Reader(self.exclude, self.columns)

    def sources(self) -> list[Any]:
        """Return the recordings that this job reads."""
        raise NotImplementedError

    def unused(self) -> dict[str, str]:
        """Return the keys that have no effect on this job, each with the reason.

        A key stands for those under it too.
        """
        corpora = (find_corpus(source, None, self.columns) for source in self.sources())
        entries = [entry for corpus in corpora for entry in corpus]
        reasons = {}
        if not has_shards(entries):
            reasons["columns"] = "no source is a Parquet shard"
        if not any(is_named(entry, pattern) for pattern in self.exclude for entry in entries):
            reasons["exclude"] = "it matches no file"
        return reasons

    @staticmethod
    def warn_of_unused(jobs: Sequence["TrainingSettings"], given: set[str]) -> None:
        """Warn of each key that the user has `given` a value, and that none of the jobs uses."""
        tables = [job.unused() for job in jobs]
        for key in sorted(given):
            reasons = [table.get(key) or table.get(key.split(".")[0]) for table in tables]
            if all(reasons) and any(_is_set(job, key) for job in jobs):
                notice = f"{key} has no effect, because {reasons[0]}"
                warnings.warn(notice, WindFuseWarning, stacklevel=2)


def has_shards(entries: Sequence[Entry]) -> bool:
    """Whether any of the recordings is a row of a Parquet shard."""
    return any(isinstance(entry.parts[0], Cell) for entry in entries)


def _is_set(settings: TrainingSettings, key: str) -> bool:
    """Whether the key has a value: null and an empty list ask for nothing."""
    return getattr(settings, key, True) not in (None, [])
