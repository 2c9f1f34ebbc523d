"""The settings that all trainings have."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from windfuse_torch.data.corpus import Entry, find_corpus
from windfuse_torch.data.parquet import Cell
from windfuse_torch.data.sources import Reader, is_named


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

    def why_unused(self, keys: Iterable[str]) -> dict[str, str]:
        """Return a sentence on each of these dotted keys that has no effect on this job."""
        table = self.unused()
        reasons = {key: table.get(key) or table.get(key.split(".")[0]) for key in keys}
        return {key: f"{key} has no effect, because {why}" for key, why in reasons.items() if why}


def has_shards(entries: Sequence[Entry]) -> bool:
    """Whether any of the recordings is a row of a Parquet shard."""
    return any(isinstance(entry.parts[0], Cell) for entry in entries)
