"""Fitting the network to one device, from calm two-channel speech."""

import importlib.util
import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from windfuse_torch.data import Scenes
from windfuse_torch.dsp.spectral import SAMPLE_RATE
from windfuse_torch.errors import WindFuseError, WindFuseWarning
from windfuse_torch.learned.filter import LearnedFilter
from windfuse_torch.migrations import recorded_loss
from windfuse_torch.nn.loss import LossWeights, SpeechLoss
from windfuse_torch.simulation.shaping import remove_rumble, rms
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.network.batches import Schedule
from windfuse_torch.training.network.trainer import network_trainer
from windfuse_torch.training.network.validation import validate

logger = logging.getLogger(__name__)
SHORTEST_SECONDS = 15
_PIECE = 6 * SAMPLE_RATE
_QUIETEST_PIECE = 0.2  # Of its recording's RMS; under that it is taken to hold no speech.
_HELD_OUT_EVERY = 5
_CHECKPOINT_EVERY = 50


class Adaptation(NamedTuple):
    """The adapted network, and its scores on the held-out speech before and after."""

    network: LearnedFilter
    before: dict[str, float]
    after: dict[str, float]


def split_pairs(pairs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Cut (2, time) pairs into pieces of about 6 s, and hold out every fifth that has speech."""
    pieces = [
        piece
        for pair in pairs
        for piece in pair.tensor_split(max(1, round(pair.shape[-1] / _PIECE)), dim=-1)
        if piece.shape[-1] >= SAMPLE_RATE and (rms(piece) > _QUIETEST_PIECE * rms(pair)).all()
    ]
    seconds = duration(pieces)
    if seconds < SHORTEST_SECONDS or len(pieces) < 2:
        raise WindFuseError(
            f"adaptation needs {SHORTEST_SECONDS} s of speech or more, got {seconds:.1f} s"
        )
    training = [piece for index, piece in enumerate(pieces) if index % _HELD_OUT_EVERY != 1]
    return training, pieces[1::_HELD_OUT_EVERY]


def duration(clips: Sequence[Tensor]) -> float:
    """Return the seconds in (..., time) clips."""
    return sum(clip.shape[-1] for clip in clips) / SAMPLE_RATE


def own_loss(record: Mapping[str, Any], fallback: LossWeights) -> SpeechLoss:
    """Return the loss that a model was last trained with, as far as this installation allows.

    Args:
        record: the settings in the model's file
        fallback: for a file that records no loss of today's form
    """
    if (stored := recorded_loss(record)) is None:
        logger.info("The model records no loss, so this takes that of train_network.yaml")
        return SpeechLoss.from_weights(fallback)
    try:
        weights = LossWeights(**stored)
    except TypeError as error:
        raise WindFuseError(f"the model records a loss that is not known here: {error}") from error
    # transformers alone may be there for other work, and is no consent to a download.
    if weights.recogniser and not all(map(importlib.util.find_spec, ("transformers", "jiwer"))):
        logger.info(
            'The model\'s loss goes without its recogniser, which needs pip install ".[asr]"'
        )
    elif weights.recogniser:
        try:
            return SpeechLoss.from_weights(weights)
        except WindFuseError as error:
            warnings.warn(f"adapting without the recogniser: {error}", WindFuseWarning, 2)
    return SpeechLoss.from_weights(replace(weights, recogniser=0.0))


def adapt(
    network: LearnedFilter,
    scenes: Scenes,
    held_out: Sequence[Tensor],
    schedule: Schedule,
    loss: SpeechLoss,
    checkpoint: Checkpoint,
) -> Adaptation:
    """Train on scenes of the device's own pairs, and score the (2, time) pairs that are held out.

    The network keeps what it kept before. Only one that was trained on wind alone learns more: to
    remove other noise too, if the scenes have recordings of it.
    """
    maker = scenes.maker
    keeps = network.network.keeps
    if keeps == ("background",):
        scenes.maker = replace(maker, keep="background")
    else:
        scenes.maker = replace(maker, keep=None, wind_only=keeps == ("voices",) and not maker.noise)
    scoring = partial(validate, pairs=held_out, wind=_joined(maker.wind))
    before = scoring(network)
    trainer = network_trainer(network.requires_grad_(True), scenes, schedule, loss)
    last_row = trainer.fit(checkpoint, _CHECKPOINT_EVERY, scoring)[-1]
    return Adaptation(trainer.result, before, {name: last_row[name] for name in before})


def _joined(wind: Sequence[Tensor]) -> Tensor | None:
    """Return the clips at one level as (1, time), or as (2, time) if all have the sensor."""
    if not wind:
        return None
    channels = min(clip.ndim for clip in wind)
    clips = (remove_rumble(torch.atleast_2d(clip)[:channels]) for clip in wind)
    return torch.cat([clip / rms(clip[0]) for clip in clips], dim=-1)
