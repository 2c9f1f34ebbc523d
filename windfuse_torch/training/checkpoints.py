"""The state that lets an interrupted training go on."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from windfuse_torch.errors import WindFuseError
from windfuse_torch.reporting.figures import curves_figure, save_figure
from windfuse_torch.reporting.tables import write_csv
from windfuse_torch.storage import Parts, read_tensors, save_parts, write_tensors

logger = logging.getLogger(__name__)
_FREE_TO_CHANGE = {"output", "device", "workers", "threads", "checkpoint_every", "validate_every"}
# Settings that older files do not record, at the values that they were made with.
_IMPLIED = {
    "frame": 512,
    "exclude": [],
    "init_share": 0,
    "schedule.echo": 1,
    "network.lookahead": 1,
}
_IMPLIED |= {"network.backward": 0, "loss.recogniser": 0, "loss.residual": 0}
_IMPLIED |= {"keep": "voices", "loss.pauses": 0, "wide_atoms": 0, "schedule.pricing_rate": 0}


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, Mapping)
        table |= _flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return table


class Checkpoint:
    """Belongs to one set of settings, and refuses a run that has others."""

    def __init__(self, folder: Path, name: str, config: Mapping[str, Any]) -> None:
        self.path, self.model = folder / f"{name}.checkpoint", folder / f"{name}.safetensors"
        self.settings = {key: value for key, value in config.items() if key not in _FREE_TO_CHANGE}

    def finished(self) -> bool:
        if self.model.exists():
            self._check(self.model, read_tensors(self.model)[1].get("training", {}))
            logger.info("%s is finished already", self.model)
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

    def finish(self, parts: Parts, log: list[dict[str, float]], curves: list[str]) -> None:
        """Write the log, its `curves` over the first of them, and the model; drop the state."""
        stem = self.model.with_suffix("")
        write_csv(Path(f"{stem}_log.csv"), log)
        save_figure(curves_figure(log, curves[0], curves[1:]), Path(f"{stem}_learning.png"))
        save_parts(self.model, parts, self.settings)
        self.path.unlink()
        logger.info("Wrote %s", self.model)

    def _check(self, path: Path, earlier: Mapping[str, Any]) -> None:
        earlier = _IMPLIED | _flat(earlier)
        for key, value in _flat(self.settings).items():
            # Release 0.1.0's loss lacks terms, so none of its weights can be held to today's.
            free = key.startswith("loss.") and "loss.colour" not in earlier
            if not free and earlier.get(key) != value:
                raise WindFuseError(
                    f"{path}: was made with {key}={earlier.get(key)}, not {value}; "
                    "choose another output"
                )
