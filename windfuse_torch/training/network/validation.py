"""Scores of a network on held-out pairs."""

from collections.abc import Sequence

from torch import Tensor

from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.model import WindFuse
from windfuse_torch.storage import Parts
from windfuse_torch.training.validation import score_in_wind


def validate(
    network: LearnedFilter, pairs: Sequence[Tensor], wind: Tensor | None = None
) -> dict[str, float]:
    """Return `score_in_wind` for the `learned` method with this network."""
    model = WindFuse(Parts(network=network), "learned")
    return score_in_wind(model, network.spread.device, pairs, wind)
