"""Scores of a network on held-out pairs, during training and adaptation."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.evaluation.metrics import METRICS, score
from windfuse_torch.evaluation.mixing import add_wind
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.model import WindFuse
from windfuse_torch.simulation.shaping import remove_rumble
from windfuse_torch.storage import Parts

SNRS = (-5, 5)


@torch.no_grad()
def validate(
    network: LearnedFilter, pairs: Sequence[Tensor], noise: Tensor | None
) -> dict[str, float]:
    """Return each metric's mean over (2, time) calm pairs with wind at -5 and 5 dB; NaN if none."""
    model, rows = WindFuse(Parts(network=network), "learned"), []
    for index, pair in enumerate(pairs):
        clean = remove_rumble(pair[0])
        for snr in SNRS:
            noisy = add_wind(torch.stack([clean, pair[1]]), noise, snr, [0, index])
            rows.append(score(clean, model(*noisy.to(network.spread.device))).values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        return {name: float(np.nanmean([row[name] for row in rows])) for name in METRICS}
