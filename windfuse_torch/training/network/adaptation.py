"""Fitting the network to one device, from calm two-channel speech."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from windfuse_torch.errors import WindFuseError
from windfuse_torch.functional.spectral import SAMPLE_RATE
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.simulation.scenes import SceneMaker
from windfuse_torch.simulation.shaping import remove_rumble, rms
from windfuse_torch.training.loss import LossWeights
from windfuse_torch.training.network.batches import Schedule
from windfuse_torch.training.network.trainer import NetworkTrainer
from windfuse_torch.training.network.validation import validate

SHORTEST_SECONDS = 15
_PIECE = 6 * SAMPLE_RATE
_HELD_OUT_EVERY = 5


class Adaptation(NamedTuple):
    network: LearnedFilter
    before: dict[str, float]
    after: dict[str, float]
    trained_seconds: float
    held_out_seconds: float


def split_pairs(pairs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Cut (2, time) pairs into pieces of about 6 s, and hold out every fifth that has speech."""
    pieces = [
        piece
        for pair in pairs
        for piece in pair.tensor_split(max(1, round(pair.shape[-1] / _PIECE)), dim=-1)
        if piece.shape[-1] >= SAMPLE_RATE and (rms(piece) > 0.2 * rms(pair)).all()
    ]
    seconds = _seconds(pieces)
    if seconds < SHORTEST_SECONDS or len(pieces) < 2:
        raise WindFuseError(
            f"adaptation needs {SHORTEST_SECONDS} s of speech or more, got {seconds:.1f} s"
        )
    training = [piece for index, piece in enumerate(pieces) if index % _HELD_OUT_EVERY != 1]
    return training, pieces[1::_HELD_OUT_EVERY]


def _seconds(clips: Sequence[Tensor]) -> float:
    return sum(clip.shape[-1] for clip in clips) / SAMPLE_RATE


def adapt(
    network: LearnedFilter,
    pairs: Sequence[Tensor],
    wind: Sequence[Tensor],
    noise: Sequence[Tensor],
    schedule: Schedule,
    loss: LossWeights,
) -> Adaptation:
    """Train on the pairs with wind and noise mixed in: simulated, and any (time,) recordings.

    A network that removes only wind stays so, unless it is given noise.
    """
    training, held_out = split_pairs(pairs)
    recorded = None
    if wind:
        recorded = torch.cat([each / rms(each) for each in map(remove_rumble, wind)])[None]
    before = validate(network, held_out, recorded)
    trainer = NetworkTrainer(network.requires_grad_(True), schedule, loss)
    wind_only = not (noise or network.network.trained_outdoors)
    steps = trainer.run(SceneMaker([], wind, training, 1, noise, wind_only))
    for _ in tqdm(steps, "adapting", schedule.steps, disable=None):
        pass
    after = validate(trainer.average, held_out, recorded)
    return Adaptation(trainer.average, before, after, _seconds(training), _seconds(held_out))
