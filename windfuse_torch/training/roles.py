"""Trains the classifier of a recording's channels, on scenes whose roles are known."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from windfuse_torch.data import Scenes
from windfuse_torch.devices import resolve_device
from windfuse_torch.errors import check_range
from windfuse_torch.recordings.roles.evidence import CLASSIFIER, classifier_network
from windfuse_torch.storage import write_tensors
from windfuse_torch.training.checkpoints import Checkpoint
from windfuse_torch.training.loop import Losses, Trainer
from windfuse_torch.training.optimisation import Optimisation
from windfuse_torch.training.role_scenes import RoleScenes
from windfuse_torch.training.scene_settings import SceneSettings

_BATCH = 512  # Pairs of channels.
_LEARNING_RATE = 4e-3
_WEIGHT_DECAY = 0.3
_CUE_NOISE = 0.15  # Of each cue's spread. It keeps the classifier off the simulation's details.
_VALIDATION_VOICES = 24
_VALIDATION_SCENES = 200


@dataclass(kw_only=True)
class RoleSettings(SceneSettings):
    """conf/train_roles.yaml explains each, and holds the defaults."""

    responses: Any
    voices: int
    scenes: int
    steps: int
    seed: int

    def check(self) -> None:
        check_range(self, "voices", 8)
        check_range(self, "scenes steps", 2)
        check_range(self, "seed", 0)
        super().check()

    def sources(self) -> list[Any]:
        return super().sources() + ([] if self.responses is None else [self.responses])

    def unused(self) -> dict[str, str]:
        keys = ("wind_contact", "noise_contact", "noise_channels")
        return super().unused() | dict.fromkeys(keys, "these scenes simulate the sensor's noise")


class Batch(NamedTuple):
    """Ordered pairs of channels."""

    cues: Tensor  # (pairs, cues), each with zero mean and unit spread over the training
    labels: Tensor  # (pairs, 4), with NaN where no answer is right


def _batches(scenes: Scenes, examples: Batch, first: int) -> Iterator[Batch]:
    """Yield the batches from step `first` on, each of which depends on its step alone."""
    for step in count(first):
        rng = scenes.generator(2, step)
        rows = torch.from_numpy(rng.integers(len(examples.cues), size=_BATCH))
        cues = examples.cues[rows]
        noise = torch.from_numpy(rng.standard_normal(cues.shape, "float32")).to(cues)
        yield Batch(cues + _CUE_NOISE * noise, examples.labels[rows])


def _loss(classifier: nn.Module, batch: Batch, _: int = 0) -> Losses:
    """Return the cross-entropy over the labels that are known."""
    known = ~batch.labels.isnan()
    odds = classifier(batch.cues)
    return {"loss": binary_cross_entropy_with_logits(odds[known], batch.labels[known])}


@torch.no_grad()
def _scores(classifier: nn.Module, batch: Batch) -> dict[str, float]:
    """Return the loss, and the share of the known labels that the classifier gets right."""
    right = (classifier(batch.cues) > 0) == (batch.labels > 0.5)
    return {
        "validation_loss": _loss(classifier, batch)["loss"].item(),
        "accuracy": right[~batch.labels.isnan()].float().mean().item(),
    }


def _for_raw_cues(classifier: nn.Module, mean: Tensor, spread: Tensor) -> dict[str, Tensor]:
    """Return the weights with the cues' standardisation folded into the first layer."""
    weights = dict(classifier.state_dict())
    weights["0.weight"] = weights["0.weight"] / spread
    weights["0.bias"] = weights["0.bias"] - weights["0.weight"] @ mean
    return weights


def _save(path: Path, weights: Mapping[str, Tensor], settings: Mapping[str, Any]) -> None:
    write_tensors(path, weights, {"training": settings})


def train(settings: RoleSettings, folder: Path, config: dict[str, Any]) -> None:
    """Write judge.safetensors to `folder`, with `config`: the settings as the user wrote them."""
    checkpoint = Checkpoint(folder, CLASSIFIER.stem, config)
    if checkpoint.finished():
        return
    checkpoint.load()  # So that other settings are refused before the long simulation.
    device = resolve_device(settings.device)
    scenes = settings.load_scenes(settings.seed, noise_channels=[0])
    responses = settings.reader.responses(settings.responses)
    held_out = settings.load_validation()
    mixer = RoleScenes(scenes.generator(0), scenes.maker, responses, settings.voices)
    cues, labels = mixer.examples(settings.scenes)
    mean = cues.mean(0)
    spread = cues.std(0) + 1e-3

    def standardised(cues: Tensor, labels: Tensor) -> Batch:
        return Batch(((cues - mean) / spread).to(device), labels.to(device))

    scoring = None
    if held_out:
        maker = replace(scenes.maker, speech=[], pairs=held_out, pair_share=1)
        voices = min(settings.voices, _VALIDATION_VOICES)
        mixer = RoleScenes(scenes.generator(1), maker, responses, voices)
        examples = mixer.examples(min(settings.scenes, _VALIDATION_SCENES))
        scoring = partial(_scores, batch=standardised(*examples))
    torch.manual_seed(settings.seed)
    classifier: nn.Module = classifier_network(cues.shape[1]).to(device)
    optimiser = torch.optim.AdamW(
        classifier.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY
    )
    trainer = Trainer(
        classifier,
        partial(_batches, scenes, standardised(cues, labels)),
        partial(_loss, classifier),
        Optimisation([optimiser], settings.steps, _BATCH, largest_norm=math.inf),
    )
    log = trainer.fit(checkpoint, settings.checkpoint_every, scoring, settings.validate_every)
    checkpoint.finish(log, _save, _for_raw_cues(classifier.cpu(), mean, spread))
