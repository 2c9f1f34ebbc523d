"""The settings of Algorithm 1, for one dictionary."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from windfuse_torch.dsp.spectral import SAMPLE_RATE, bins_in, check_frame
from windfuse_torch.errors import WindFuseError, WindFuseWarning, check_range
from windfuse_torch.sparse.coding import check_lambda
from windfuse_torch.sparse.products import check_precision
from windfuse_torch.sparse.solvers.table import solver_named
from windfuse_torch.storage import DICTIONARIES
from windfuse_torch.training.settings import TrainingSettings

LIBRITTS = "libritts"
_SOURCE_KEYS = ("data", *DICTIONARIES, "pairs")


@dataclass(kw_only=True)
class AlgorithmSettings(TrainingSettings):
    """conf/train.yaml explains each, and holds the defaults."""

    name: str
    data: Any
    speech: Any
    wind: Any
    contact_noise: Any
    pairs: Any
    minutes: float | None
    download_to: str
    atoms: int
    frame: int
    lam: float | None
    updates: int
    solver: str
    steps: int | None
    precision: str
    seed: int


@dataclass(kw_only=True)
class DictionarySettings(AlgorithmSettings):
    """The dictionary's file in conf/dict adds these."""

    channel: int
    bandwidth: float
    level: float
    pauses_only: bool = False
    simulated_minutes: float = 0
    leak: Any = None

    @property
    def bins(self) -> int:
        """How many bins the atoms span."""
        return bins_in(self.bandwidth, self.frame) + 1

    @property
    def source_key(self) -> str:
        """The key that names this dictionary's recordings."""
        if getattr(self, self.name) is not None:
            return self.name
        return "pairs" if self.name == "contact_noise" and self.pairs is not None else "data"

    @property
    def source(self) -> Any:
        """The recordings, or None for the built-in sample or the simulators."""
        return getattr(self, self.source_key)

    @property
    def sensor_source(self) -> Any:
        """The sensor's own files, if this dictionary learns from that channel."""
        return self.contact if self.channel == 1 else None

    @property
    def minutes_to_simulate(self) -> float:
        """A noise dictionary with no recordings gets half a minute, unless more is asked for."""
        if self.name == "speech":
            return 0
        return self.simulated_minutes or (0.5 if self.source is None else 0)

    def check(self) -> None:
        """Refuse a bad value or a source with no audio, before any work is done."""
        if self.name not in DICTIONARIES:
            raise WindFuseError(f"name must be one of {', '.join(DICTIONARIES)}")
        check_range(self, "atoms updates steps", 1)
        check_range(self, "channel seed", 0)
        check_range(self, "level", 1e-4, 100)
        check_range(self, "bandwidth", 250, SAMPLE_RATE // 2)
        check_range(self, "minutes", 0.001)
        check_range(self, "simulated_minutes", 0, 600)
        check_frame(self.frame)
        check_lambda(self.lam or 0)
        solver_named(self.solver)
        check_precision(self.precision)
        if self.source not in (None, LIBRITTS):
            self.reader.entries(self.source, self.sensor_source)
        elif self.sensor_source is not None:
            raise WindFuseError("contact needs data or pairs, the microphone's files")
        if self.leak is not None:
            self.reader.entries(self.leak)

    def sources(self) -> list[Any]:
        return [each for each in (self.source, self.leak) if each not in (None, LIBRITTS)]

    def unused(self) -> dict[str, str]:
        reasons = super().unused()
        for key in set(_SOURCE_KEYS) - {self.source_key}:
            reasons[key] = f"dict={self.name} reads {self.name}, or else data"
        if self.source_key != "data":
            reasons["data"] = f"{self.source_key} takes its place"
        if self.source == LIBRITTS:
            reasons.pop("exclude")  # Its files may not be there yet.
        else:
            reasons["download_to"] = "only data=libritts is downloaded"
        if self.sensor_source is None:
            reasons["contact"] = f"dict={self.name} learns from channel {self.channel}"
        if self.source is None and self.name != "speech":
            for key in ("minutes", "channel", "pauses_only"):
                reasons[key] = "no recordings are given"
        if self.source_key == "pairs" and not self.pauses_only:
            reasons["pauses_only"] = "only the pauses of pairs are used"
        if self.name == "speech":
            reasons["simulated_minutes"] = "speech is not simulated"
        if not self.minutes_to_simulate:
            reasons["leak"] = "nothing is simulated"
        if self.solver in ("fista", "paper") and self.precision == "bfloat16":
            reasons["precision"] = f"solver={self.solver} trains in float32"
        return reasons


def warn_of_shared_data(jobs: Sequence[DictionarySettings]) -> None:
    """Warn where different dictionaries would learn the same sound."""
    sharing = [job for job in jobs if job.source_key == "data" and job.data is not None]
    names = list(dict.fromkeys(job.name for job in sharing))
    if len(names) > 1:
        warnings.warn(
            f"the dictionaries {', '.join(names)} all learn from data={sharing[0].data}, and "
            "so cannot tell their sounds apart; give each its own, as in "
            "speech=PATH wind=PATH contact_noise=PATH",
            WindFuseWarning,
            stacklevel=2,
        )
