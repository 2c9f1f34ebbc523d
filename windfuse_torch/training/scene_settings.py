"""The settings of the trainings that draw scenes: their recordings, checkpoints and validation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from windfuse_torch.data.dataset import Scenes, check_noise_channels, check_partner
from windfuse_torch.data.loading import SAMPLE_SPEECH
from windfuse_torch.data.sources import Reader
from windfuse_torch.dsp.spectral import HOP, SAMPLE_RATE
from windfuse_torch.errors import check_range
from windfuse_torch.nn.loss import LossWeights
from windfuse_torch.training.settings import TrainingSettings, has_shards

logger = logging.getLogger(__name__)
# Each key for a sensor's own files, and the key for the microphone's.
_PARTNERS = {
    "contact": "pairs",
    "wind_contact": "wind",
    "noise_contact": "noise",
    "validation_contact": "validation",
}
_LARGEST_WEIGHT = 100


@dataclass(kw_only=True)
class SceneSettings(TrainingSettings):
    """conf/train_network.yaml explains each."""

    speech: Any
    wind: Any
    noise: Any
    pairs: Any
    pair_share: float
    wind_contact: Any = None
    noise_contact: Any = None
    noise_channels: list[int] | None = None
    validation: Any
    validation_contact: Any
    checkpoint_every: int
    validate_every: int

    def check(self) -> None:
        """Refuse a bad value or a source with no audio, before any work is done."""
        check_range(self, "pair_share", 0, 1)
        check_range(self, "checkpoint_every validate_every", 1)
        check_noise_channels(self.noise_channels)
        for source in self.sources():
            self.reader.entries(source)
        for sensor_key, key in _PARTNERS.items():
            contact = getattr(self, sensor_key)
            source = getattr(self, key)
            check_partner(sensor_key, contact, key, source)
            if contact is not None or (key == "validation" and source is not None):
                Reader(columns=self.columns).entries(source, contact)

    def sources(self) -> list[Any]:
        named = (self.speech, self.wind, self.noise, self.pairs)
        return [source for source in named if source is not None]

    def unused(self) -> dict[str, str]:
        reasons = super().unused()
        if self.pairs is None and self.pair_share:
            reasons["pair_share"] = "no pairs are given"
        if not self.pair_share:
            reasons["pairs"] = "pair_share is 0"
        if self.wind is None and self.noise is None:
            reasons["noise_channels"] = "neither wind nor noise is given"
        if self.validation is None:
            reasons["validate_every"] = "validation is not given"
        elif has_shards(Reader(columns=self.columns).entries(self.validation)):
            reasons.pop("columns", None)
        return reasons

    def load_scenes(self, seed: int, **options: Any) -> Scenes:
        """Read the recordings. `options` are arguments of `Scenes`, and win over the settings."""
        if self.speech is None:
            logger.warning(
                "This is only a demo, on synthetic audio. Pass speech=PATH for real use."
            )
        arguments: dict[str, Any] = {
            "speech": SAMPLE_SPEECH if self.speech is None else self.speech,
            "keep": None,
            "sensor_share": None,
            "pair_share": None if self.pairs is None else self.pair_share,
        }
        for key in ("wind", "noise", "pairs", "contact", "wind_contact", "noise_contact"):
            arguments[key] = getattr(self, key)
        arguments |= {"noise_channels": self.noise_channels, "columns": self.columns}
        return Scenes(**arguments | options, exclude=self.exclude, seed=seed)

    def load_validation(self) -> Sequence[Tensor]:
        """Return the held-out (2, time) pairs. `exclude` spares them, since it may name them."""
        return Reader(columns=self.columns).pairs(self.validation, self.validation_contact)


def check_loss(settings: Any) -> None:
    """Refuse a weight of `settings.loss` that is out of range."""
    names = " ".join(f"loss.{field.name}" for field in fields(LossWeights))
    check_range(settings, names, 0, _LARGEST_WEIGHT)


def whole_hops(seconds: float) -> int:
    """Return the samples in a scene of about that length, which fill their last frame."""
    return round(seconds * SAMPLE_RATE / HOP) * HOP
