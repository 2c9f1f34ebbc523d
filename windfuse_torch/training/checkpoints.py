"""The state that lets an interrupted training go on, and the files that a finished one leaves."""

import hashlib
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.migrations import training_settings
from windfuse_torch.reporting.figures import curves_figure, save_figure
from windfuse_torch.reporting.paths import last_name, replace_private
from windfuse_torch.reporting.tables import write_csv
from windfuse_torch.storage import read_tensors, write_tensors

logger = logging.getLogger(__name__)
Log = list[dict[str, float]]  # The first value of each row counts the steps or the updates.
_FREE_TO_CHANGE = {"output", "device", "workers", "threads", "checkpoint_every", "validate_every"}


class OtherSettingsError(WindFuseError):
    """A checkpoint or a model in the output folder belongs to another training."""


class Checkpoint:
    """The files of one training, `name`.* in `folder`. It refuses a run with other settings.

    Args:
        config: the settings as the user wrote them
        advice: how to resume, for the log
    """

    def __init__(
        self, folder: Path, name: str, config: Mapping[str, Any], advice: str | None = None
    ) -> None:
        self.folder = folder
        self.name = name
        self.path = folder / f"{name}.checkpoint"
        self.model = folder / f"{name}.safetensors"
        fixed = {key: value for key, value in config.items() if key not in _FREE_TO_CHANGE}
        self.settings = replace_private(fixed, _without_folders)
        self.advice = advice or f"To resume, add output={config.get('output', folder)}"

    def finished(self) -> bool:
        """Whether the model is there already."""
        if self.model.exists():
            self._check(self.model, read_tensors(self.model)[1].get("training", {}))
            logger.info("%s is finished already", self.model)
        return self.model.exists()

    def load(self) -> tuple[dict[str, Tensor], Log]:
        """Return the tensors and the log so far; both are empty for a new run."""
        if not self.path.exists():
            return {}, []
        tensors, header = read_tensors(self.path)
        self._check(self.path, header.get("training", {}))
        return tensors, header["log"]

    def save(self, tensors: Mapping[str, Tensor], log: Log) -> None:
        """Replace the stored state, whole or not at all."""
        write_tensors(self.path, tensors, {"training": self.settings, "log": log})

    def finish(self, log: Log, save: Callable[[Path, Any, Any], None], result: object) -> None:
        """Write the log, its curves and the model, and drop the state.

        Args:
            save: takes the model's path, the `result` and the settings
        """
        write_csv(self.folder / f"{self.name}_log.csv", log)
        across, *curves = dict.fromkeys(key for row in log for key in row)
        save_figure(curves_figure(log, across, curves), self.folder / f"{self.name}_learning.png")
        save(self.model, result, self.settings)
        self.path.unlink()
        logger.info("Wrote %s", self.model)

    def _check(self, path: Path, earlier: Mapping[str, Any]) -> None:
        current = _flat(self.settings)
        earlier = training_settings(replace_private(_flat(earlier), _without_folders), current)
        for key, value in current.items():
            if earlier.get(key) != value:
                raise OtherSettingsError(
                    f"{path}: was made with {key}={earlier.get(key)}, not {value}; "
                    "choose another output"
                )


def with_prefix(prefix: str, table: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names have that prefix, under the rest of their names."""
    return {key.removeprefix(prefix): table[key] for key in table if key.startswith(prefix)}


def _without_folders(path: str) -> str:
    """Models are shared, so they record a path's last name, and a hash to tell it from others."""
    digest = hashlib.sha256(path.encode("utf-8", "surrogateescape")).hexdigest()
    return f"{last_name(path)} #{digest[:8]}"


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys."""
    table: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping)
        table |= _flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return table
