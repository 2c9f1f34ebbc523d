"""Scores of a model on held-out pairs in wind, during training and adaptation."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from windfuse_torch.evaluation.mixtures.mixing import add_wind
from windfuse_torch.metrics.scores import METRICS, score
from windfuse_torch.model import WindFuse
from windfuse_torch.simulation.microphones import voice_beside, wind_on_both
from windfuse_torch.simulation.shaping import remove_rumble, rms

SNRS = (-5, 5)


@torch.no_grad()
def score_in_wind(
    model: WindFuse,
    device: torch.device,
    pairs: Sequence[Tensor],
    wind: Tensor | None = None,
    second_microphone: bool = False,
) -> dict[str, float]:
    """Return each metric's mean at the `SNRS`, or NaN for one that cannot be measured.

    Args:
        device: the model's
        pairs: calm (2, time) recordings
        wind: (1 or 2, time); None simulates it
        second_microphone: whether the model also gets a simulated one
    """
    rows = []
    for index, pair in enumerate(pairs):
        clean = remove_rumble(pair[0])
        for snr in SNRS:
            acoustic, contact = add_wind(torch.stack([clean, pair[1]]), wind, snr, [0, index])
            others = None
            if second_microphone:
                microphones = _two_microphones(clean, acoustic - clean, index)
                acoustic = microphones[0]
                others = microphones[1:].to(device)
            speech = model(acoustic.to(device), contact.to(device), others=others)
            rows.append(score(clean, speech).values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        return {name: float(np.nanmean([row[name] for row in rows])) for name in METRICS}


def _two_microphones(voice: Tensor, wind: Tensor, seed: int) -> Tensor:
    """Map a (time,) voice and wind to what two microphones on one device hear, (2, time)."""
    rng = np.random.default_rng(seed)
    return torch.stack([voice, voice_beside(rng, voice)]) + rms(wind) * wind_on_both(rng, wind)
