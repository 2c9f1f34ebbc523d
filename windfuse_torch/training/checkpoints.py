"""The state that lets an interrupted training go on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.storage import read_tensors, write_tensors

_FREE_TO_CHANGE = {"output", "device", "workers", "threads", "checkpoint_every", "validate_every"}


class Checkpoint:
    """Belongs to one set of settings, and refuses a run that has others."""

    def __init__(self, folder: Path, name: str, config: Mapping[str, Any]) -> None:
        self.path, self.model = folder / f"{name}.checkpoint", folder / f"{name}.safetensors"
        self.settings = {key: value for key, value in config.items() if key not in _FREE_TO_CHANGE}

    def finished(self) -> bool:
        if self.model.exists():
            self._check(self.model, read_tensors(self.model)[1].get("training", {}))
        return self.model.exists()

    def load(self) -> tuple[dict[str, Tensor], list[dict[str, float]]]:
        """Return the tensors and the log so far; both are empty for a new run."""
        if not self.path.exists():
            return {}, []
        tensors, header = read_tensors(self.path)
        self._check(self.path, header.get("training", {}))
        return tensors, header["log"]

    def save(self, tensors: Mapping[str, Tensor], log: list[dict[str, float]]) -> None:
        write_tensors(self.path, tensors, {"training": self.settings, "log": log})

    def _check(self, path: Path, earlier: Mapping[str, Any]) -> None:
        for key, value in self.settings.items():
            if earlier.get(key) != value:
                raise WindFuseError(
                    f"{path}: was made with {key}={earlier.get(key)}, not {value}; "
                    "choose another output"
                )
